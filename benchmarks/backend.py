"""What lets one function be a model for both Pyro and NumPyro."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyro
import torch

Data = Mapping[str, Any]
Model = Callable[[], None]
RAW = "_raw"  # ends the name of a site that only the non-centred form has


class Flat(pyro.distributions.ImproperUniform):
    """An improper flat prior that can give a starting value, which Pyro's own methods need."""

    def sample(self, sample_shape: Any = ()) -> torch.Tensor:
        transform = torch.distributions.biject_to(self.support)
        return transform(torch.randn(transform.inverse_shape(self.shape(torch.Size(sample_shape)))))


@dataclass(frozen=True)
class Backend:
    """Without `centred`, effects and fields take a non-centred form with the same posterior."""

    ppl: Any
    dist: Any
    xp: Any
    centred: bool = True

    def bind(self, model: Callable[["Backend", Data], None], data: Data) -> Model:
        d = {k: self.array(v) if isinstance(v, np.ndarray) else v for k, v in data.items()}
        return lambda: model(self, d)

    def array(self, value: np.ndarray) -> Any:
        """Floats take the library's default dtype."""
        dtype = self.xp.zeros(()).dtype if value.dtype.kind == "f" else None
        return self.xp.asarray(value, dtype=dtype)

    def vector(self, name: str, prior: Any, *shape: int) -> Any:
        return self.ppl.sample(name, prior.expand(shape).to_event(len(shape)))

    def normal(self, name: str, scale: float, *shape: int) -> Any:
        return self.vector(name, self.dist.Normal(0.0, scale), *shape)

    def scale(self, name: str, width: float) -> Any:
        return self.ppl.sample(name, self.dist.HalfNormal(width))

    def flat(self, name: str, *shape: int, support: str = "real") -> Any:
        kind = Flat if self.ppl is pyro else self.dist.ImproperUniform
        return self.ppl.sample(name, kind(getattr(self.dist.constraints, support), (), shape))

    def flat_below(self, name: str, top: Any) -> Any:
        """Flat from zero to a bound that depends on a latent."""
        if self.ppl is pyro:
            return pyro.sample(name, Flat(self.dist.constraints.interval(0.0, top), (), ()))
        # NumPyro misses a moving bound inside ImproperUniform and returns wrong draws.
        self.ppl.factor(f"{name}_flat", self.xp.log(top))
        return self.ppl.sample(name, self.dist.Uniform(0.0, top))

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

    def recurrence(self, rate: Any, inputs: Any) -> Any:
        """s[t] = rate * s[t - 1] + inputs[t]: a scan in JAX, and by doubling in torch."""
        if self.ppl is not pyro:
            from jax import lax

            return lax.scan(lambda last, new: (rate * last + new,) * 2, 0.0, inputs)[1]
        state, gap = inputs, 1
        while gap < len(inputs):
            state = torch.cat([state[:gap], state[gap:] + rate * state[:-gap]])
            rate, gap = rate * rate, 2 * gap
        return state

    def observe(self, likelihood: Any, y: Any) -> None:
        with self.ppl.plate("rows", len(y)):
            self.ppl.sample("y", likelihood, obs=y)


PYRO = Backend(pyro, pyro.distributions, torch)
