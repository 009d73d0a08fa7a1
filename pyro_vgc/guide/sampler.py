"""One call of the guide: draw from the family, and tell Pyro the value of each site."""

import math
from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial

import pyro
import torch
from pyro.poutine import runtime
from pyro.poutine.enum_messenger import EnumMessenger
from torch import Tensor

from ..family import fused
from ..family.conditional import ConditionalFamily
from ..family.distribution import Draw
from ..family.mixture import MixtureDistribution, MixtureFamily
from ..family.modules import Family
from ..model.layout import Layout, Site, sum_rightmost
from ..model.program import Call, Program, Visit
from .guard import GradientGuard
from .statements import Baseline, InPlatesOf, PointMass, Sampled, SharedDraw
from .watch import ModelWatch, Purpose, revisit


class Sampler:
    def __init__(self, layout: Layout, family: Family, entropy: str) -> None:
        self.layout, self.family, self.entropy = layout, family, entropy
        parts = iter(family.parts)
        self.shared = next(parts) if layout.shared_size else None
        sites = layout.sites.values()
        self.local = {site.name: next(parts) for site in sites if site.is_local and site.size}
        self.shared_sizes = {site.name: site.size for site in sites if site.name not in self.local}
        self.watch, self.baseline = ModelWatch(layout), Baseline()
        self.guard = GradientGuard(layout.sites_at)
        self.local_guards = {n: GradientGuard(partial(_just, n)) for n in self.local}
        self.needs_each_particle = any(site.is_dependent for site in sites)
        self.columns: dict[str, Tensor] = {}
        # For each subsampled site, how many steps pass until a row is visited again.
        self.steps_apart: dict[str, float] = {}

    @property
    def has_learnt(self) -> bool:
        """Whether any gradient has come back through its draws."""
        return any(guard.has_filtered for guard in (self.guard, *self.local_guards.values()))

    def report(self) -> None:
        for guard in (self.guard, *self.local_guards.values()):
            guard.report()

    def _stated(self, draw: Draw) -> Sampled:
        """Draws (n, p), and per-coordinate terms of log q for each of its two uses."""
        value, total, path = draw
        path = total if self.entropy == "analytic" else path
        # TraceEnum_ELBO reads log_prob alone, and no importance-weighted loss can enumerate.
        is_enumerating = any(isinstance(handler, EnumMessenger) for handler in runtime._PYRO_STACK)
        return Sampled(value, path if is_enumerating or self.layout.enumerated else total, path)

    def _draw_shared(self, count: int) -> Sampled:
        if isinstance(self.family, MixtureFamily):
            return self._draw_mixed(self.family.forward(), count)
        if isinstance(self.family, ConditionalFamily):
            return self._stated(self.family.draw(count, self.guard))
        if self.shared is not None:
            return self._stated(fused.draw(self.shared, count, self.guard))
        none = self.family.like.new_empty(count, 0)  # the statement gives the particles' shape
        return Sampled(none, none, none)

    def _draw_mixed(self, mixture: MixtureDistribution, count: int) -> Sampled:
        drawn = self._stated(draw := mixture.draw(noise := mixture.noise(count), self.guard))
        score = self.baseline(mixture.choice_log_prob(noise))
        # Trace_ELBO weighs a score term by the model's own sites, which leaves out this log q.
        path = drawn.entropy_term + draw.log_terms.detach() * (score - score.detach())[:, None]
        return drawn._replace(entropy_term=path, score_term=score)

    def _shared_log_prob(self, value: Tensor) -> Tensor:
        if not self.layout.shared_size:
            return value.sum(-1)
        return (self.family.parts[0] if self.local else self.family).forward().log_prob(value)

    def _draw_rows(self, site: Site, visit: Visit, lead: tuple[int, ...]) -> Sampled:
        """The terms of log q are summed over the site's events."""
        part, guard = self.local[site.name], self.local_guards[site.name]
        device, everything = part.gaussian.origin.device, self.columns.get(site.name)
        if everything is None or everything.device != device:
            everything = torch.arange(site.size, device=device).view(site.free_shape)
            self.columns[site.name] = everything
        columns = visit.select_rows(everything, site.free_event_dim)
        self.steps_apart[site.name] = visit.plate_scale
        drawn = self._stated(fused.draw(part, math.prod(lead), guard, columns.reshape(-1)))
        value, *terms = (t.reshape(lead + columns.shape) for t in drawn[:3])
        return Sampled(value, *(sum_rightmost(t, site.free_event_dim) for t in terms))

    def __call__(
        self,
        program: Program,
        name: str,
        purpose: Purpose = "training",
        first_call: Call | None = None,
    ) -> dict[str, Tensor]:
        """Make the sample statements. The plates in `program.indices` have made theirs.

        The arguments of the `first_call` stand in for any on which the model cannot be run.
        """
        if self.layout.components and torch.jit.is_tracing():
            raise ValueError(
                "a mixture cannot be traced, since each draw chooses a component. Use Trace_ELBO "
                "in place of JitTrace_ELBO, or another copula."
            )
        statement = SharedDraw(self.layout.shared_size, self._draw_shared, self._shared_log_prob)
        shared = pyro.sample(name, statement, infer={"is_auxiliary": True})
        particles = shared.shape[:-1]
        pieces = shared.split_with_sizes(list(self.shared_sizes.values()), -1)
        whole = dict(zip(self.shared_sizes, pieces, strict=True))
        lead = (math.prod(particles),) if particles else ()
        free: dict[str, Tensor] = {}
        own: dict[str, Sampled] = {}

        def first_particle(site: Site, visit: Visit) -> Tensor:
            if site.name in self.local:
                own[site.name] = self._draw_rows(site, visit, lead)
                drawn = own[site.name].value
            else:
                drawn, shape = whole[site.name], lead + site.free_shape
                drawn = drawn if drawn.shape == shape else drawn.reshape(shape)
                drawn = visit.select_rows(drawn, site.free_event_dim)
            free[site.name] = drawn
            return drawn[0] if particles else drawn

        program, visits = self.watch.visit(program, first_particle, purpose, first_call)
        if particles:
            constrained = self._constrain_particles(program.pinned(visits), visits, free)
        else:
            constrained = {n: self._constrained(visit) for n, visit in visits.items()}

        plates = {n: rows for visit in visits.values() for n, rows in visit.rows.items()}
        for plate, rows in plates.items():
            if plate not in program.indices:  # its statement hands the rows on to the model
                pyro.plate(plate, rows.size, subsample=rows.indices)
        return {
            n: self._state(visit, *constrained[n], own.get(n), particles)
            for n, visit in visits.items()
        }

    def _constrained(self, visit: Visit) -> tuple[Tensor, Tensor]:
        assert visit.free is not None and visit.log_jacobian is not None
        site = self.layout.sites[visit.name]
        return visit.value, site.log_jacobian(visit, visit.free, visit.log_jacobian)

    def _constrain_particles(
        self, program: Program, visits: Mapping[str, Visit], free: dict[str, Tensor]
    ) -> dict[str, tuple[Tensor, Tensor]]:
        if not self.needs_each_particle:
            return {n: self._constrained(revisit(v, free[n])) for n, v in visits.items()}

        def one(particle: dict[str, Tensor]) -> dict[str, tuple[Tensor, Tensor]]:
            choose = self.layout.chooser(
                program, lambda site, _: particle[site.name], allow_new=True
            )
            run = program.run(choose)
            return {name: self._constrained(run[name]) for name in particle}

        if not torch.jit.is_tracing():
            try:
                return dict(torch.func.vmap(one, randomness="different")(free))
            except RuntimeError:  # whatever vmap cannot do, a loop can
                pass
        runs = [one(dict(zip(free, row, strict=True))) for row in zip(*free.values(), strict=True)]
        return {
            n: (torch.stack([r[n][0] for r in runs]), torch.stack([r[n][1] for r in runs]))
            for n in free
        }

    def _state(
        self,
        visit: Visit,
        value: Tensor,
        log_jacobian: Tensor,
        own: Sampled | None,
        particles: torch.Size,
    ) -> Tensor:
        site, batch_shape = self.layout.sites[visit.name], visit.fn.batch_shape
        if own is None:
            log_prob = entropy_term = -log_jacobian
        else:
            log_prob, entropy_term = own.log_prob - log_jacobian, own.entropy_term - log_jacobian
        if particles:
            outer = max(len(particles) - len(batch_shape), 0)
            if math.prod(particles[outer:]) > 1:
                raise ValueError(
                    f"a plate around the guide uses a dimension of site {site.name!r}. Give it "
                    f"dim={-1 - len(batch_shape)} or lower, or raise max_plate_nesting."
                )
            shape = particles[:outer] + batch_shape
            value = value.reshape(shape + visit.fn.event_shape)
            log_prob, entropy_term = log_prob.reshape(shape), entropy_term.reshape(shape)
        with InPlatesOf(visit) if visit.message["cond_indep_stack"] else nullcontext():
            point = PointMass(Sampled(value, log_prob, entropy_term), site.event_dim)
            return pyro.sample(site.name, point)


def _just(name: str, columns: Tensor) -> list[str]:
    return [name]
