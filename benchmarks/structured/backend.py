"""What lets one function be a model for both Pyro and NumPyro."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyro
import torch

from benchmarks.posteriors import Model, flat

Data = Mapping[str, Any]
RAW = "_raw"  # ends the name of a site that only the non-centred form has


@dataclass(frozen=True)
class Backend:
    """Without `centred`, effects and fields take a non-centred form with the same posterior."""

    ppl: Any
    dist: Any
    xp: Any
    centred: bool = True

    def bind(self, model: Callable[["Backend", Data], None], data: Data) -> Model:
        d = {k: self.xp.asarray(v) if isinstance(v, np.ndarray) else v for k, v in data.items()}
        return lambda: model(self, d)

    def vector(self, name: str, prior: Any, *shape: int) -> Any:
        return self.ppl.sample(name, prior.expand(shape).to_event(len(shape)))

    def normal(self, name: str, scale: float, *shape: int) -> Any:
        return self.vector(name, self.dist.Normal(0.0, scale), *shape)

    def scale(self, name: str, width: float) -> Any:
        return self.ppl.sample(name, self.dist.HalfNormal(width))

    def flat(self, name: str, size: int) -> Any:
        real = self.dist.constraints.real
        if self.ppl is pyro:
            return flat(name, real, size)
        return self.ppl.sample(name, self.dist.ImproperUniform(real, (), (size,)))

    def record_in_plate(self, name: str, value: Any) -> Any:
        return self.ppl.deterministic(name, value, **({"event_dim": 0} if self.ppl is pyro else {}))

    def effects(self, name: str, size: int, loc: Any, scale: Any) -> Any:
        with self.ppl.plate(f"{name}_plate", size):
            if self.centred:
                return self.ppl.sample(name, self.dist.Normal(loc, scale))
            raw = self.ppl.sample(name + RAW, self.dist.Normal(0.0, 1.0))
        return self.ppl.deterministic(name, loc + scale * raw)

    def field(self, name: str, size: int, gaps: Callable[[Any], Any], scale: Any, free: int) -> Any:
        """A Gaussian field that penalises its linear `gaps`, which leave `free` directions flat."""
        rank = size - free
        if self.centred:
            value = self.flat(name, size)
            penalty = 0.5 * (gaps(value) ** 2).sum() / scale**2
            self.ppl.factor(f"{name}_prior", -rank * self.xp.log(scale) - penalty)
            return value
        # In this basis the elements are nearly independent, even given the data.
        _, stiffness, basis = np.linalg.svd(gaps(np.eye(size)))
        value = scale * (self.normal(name + RAW, 1.0, rank) / stiffness[:rank]) @ basis[:rank]
        if free:
            value = value + self.flat(f"{name}_free{RAW}", free) @ basis[rank:]
        return self.ppl.deterministic(name, value)

    def iterate(self, step: Callable[[Any], Any], state: Any, count: int) -> Any:
        """The first state and `count` more, in the loop that suits the library."""
        if self.ppl is pyro:
            return torch.stack([state, *(state := step(state) for _ in range(count))])
        from jax import lax

        later = lax.scan(lambda old, _: (step(old),) * 2, state, length=count)[1]
        return self.xp.concatenate([state[None], later])

    def observe(self, likelihood: Any, y: Any) -> None:
        with self.ppl.plate("rows", len(y)):
            self.ppl.sample("y", likelihood, obs=y)


PYRO = Backend(pyro, pyro.distributions, torch)
