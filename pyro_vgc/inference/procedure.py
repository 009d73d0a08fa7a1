"""The stages of `fit`. Each leaves behind the best answer so far, since any may be the last."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from pyro.infer import Trace_ELBO, TraceEnum_ELBO
from torch import Tensor

from ..guide import AutoGaussianCopulaBP
from ..model.log_joint import LogJoint
from ..model.parameters import ModelParameters
from ..model.start import fixed_view, search_count, search_points, start_family
from ..numerics.start import DENSE_LIMIT, Start, fallback_gaussian, improving_starts, sound_modes
from . import checks, hmc
from .chains import MIN_ESS
from .checks import Problem
from .diagnostics import Diagnostics, slow_notice, verdict
from .draws import Draws
from .importance import Pool, Proposal, bridged_evidence, draw_pool
from .monitor import Monitor
from .refine import path_loss, refine_by_steps, refine_on_fixed_draws

# A subsampled model is run on all its rows if one draw touches no more numbers than this.
_FULL_DATA_ELEMENTS = 1_000_000
# Up to this many numbers per draw, Python's overhead outweighs the cost of more draws.
_CHEAP_ELEMENTS = 4000
_MAX_MCMC_SIZE = 5000
# In more dimensions, scattered draws hit nothing.
_MAX_SCATTER_SIZE = 4
_STARTS = 18


class Procedure:
    def __init__(
        self,
        guide: AutoGaussianCopulaBP,
        args: tuple[Any, ...],
        kwargs: Mapping[str, Any],
        parameters: ModelParameters,
        monitor: Monitor,
        num_samples: int,
    ) -> None:
        self.guide, self.args, self.kwargs = guide, args, kwargs
        self.monitor, self.num_samples = monitor, num_samples
        self.prototype = guide._read(args, kwargs)
        self.layout = self.prototype.layout
        guide._build(self.layout, self.prototype.like)
        self.family = guide._family
        view = self.view = fixed_view(self.prototype, guide.init_loc_fn, _FULL_DATA_ELEMENTS)
        parameters.find(partial(view.layout.visit, view.program, view.point))
        self.parameters = parameters.tensors
        self.target = LogJoint(view.program, view.layout, view.point)
        self.target.on_chunk = monitor.tick
        self.is_cheap = not self.target.why_slow and self.target.elements <= _CHEAP_ELEMENTS

        self.start: Start | None = None
        self.is_started = False
        self.draws: Draws | None = None
        self.problems: list[Problem] = []
        self.unchecked: list[str] = []
        self.figures: dict[str, Any] = {"converged": False}

    def run(self, correction: str | None) -> None:
        if self.target.why_slow:
            self.monitor.say(slow_notice(self.target.why_slow))
        self._find_start()
        obstacle = self._obstacle()
        if obstacle is not None:
            self._step_on_minibatches()
            self.unchecked.append("importance weights, log evidence and separate modes")
            self.problems.append(obstacle)
            return
        converged = self._refine(thorough=correction is None)
        self._check_and_correct(correction)
        used_chains = self.figures.get("correction") == "mcmc"
        self.figures["converged"] = converged or (used_chains and not self.problems)
        if not converged and not used_chains:
            remedy = "Check that the posterior is proper, and compare with NUTS"
            self.problems.append(Problem("the fit never settled", self._widest_sites(), remedy))

    def stop_early(self, reason: str) -> None:
        self._start_family()
        self.figures["converged"] = False
        self.unchecked.append("whatever the fit had not yet reached")
        self.problems = [Problem(f"the fit {reason} before it converged", [], "Let it run longer")]

    def diagnostics(self) -> Diagnostics:
        why_slow, correction = self.target.why_slow, self.figures.get("correction")
        return Diagnostics(
            reliable=not self.problems,
            verdict=verdict(self.problems, correction, self.unchecked, why_slow),
            worst_sites=tuple(dict.fromkeys(s for p in self.problems for s in p.sites)),
            unchecked=tuple(self.unchecked),
            why_slow=why_slow,
            **self.figures,
        )

    def _obstacle(self) -> Problem | None:
        """Why the model is not one fixed density, if it is not."""
        if any(self.view.visits[name].is_hidden for name in self.view.layout.sites):
            reason, remedy = "poutine.block hides latent sites", "Fit the whole model"
        elif self.view.program.data == "batch":
            reason, remedy = "the model sees one minibatch at a time", "Run it on all its rows"
        elif self.target.is_random:
            reason, remedy = "the model changes from run to run", "Make its randomness latent sites"
        else:
            return None
        return Problem(f"the draws could not be checked, because {reason}", [], remedy)

    def _find_start(self) -> None:
        self.monitor.stage("Finding a start")
        target, view = self.target, self.view
        count = 6 if target.why_slow else search_count(view, target.elements, _STARTS)
        points, scale = search_points(view, max(count, 4))
        for start in improving_starts(
            target,
            points[:1] if view.given else points,
            scale,
            effort=1.0 if self.is_cheap else 0.25,
            model_parameters=self.parameters,
            on_evaluation=self.monitor.record,
        ):
            self.start = start
        assert self.start is not None
        # The user's start chose the mode to fit, and learnt parameters have moved the others.
        if (view.given or self.parameters) and view.layout.size <= DENSE_LIMIT:
            self.start = self.start._replace(modes=sound_modes(target, points, scale))
        self._start_family()

    def _start_family(self) -> None:
        if not self.is_started:
            gaussian = (
                self.start.gaussian
                if self.start
                else fallback_gaussian(*search_points(self.view, 1))
            )
            start_family(self.family, self.layout, self.view, gaussian)
            self.is_started = True

    def _step_on_minibatches(self) -> None:
        self.monitor.stage("Taking stochastic steps")
        guide, layout = self.guide, self.layout
        elbo = (TraceEnum_ELBO if layout.enumerated else Trace_ELBO)(
            max_plate_nesting=layout.plate_nesting
        )

        def sample(*args: Any, **kwargs: Any) -> None:  # the guide, less its use of the store
            guide._ready()(guide._program(args, kwargs), "_shared")

        def loss() -> float:
            found = elbo.differentiable_loss(guide.model, sample, *self.args, **self.kwargs)
            found.backward()
            return float(found.detach())

        # Each window should see every row of a subsampled latent several times.
        local = [
            self.prototype.visits[n].plate_scale for n, s in layout.sites.items() if s.is_local
        ]
        window = max(250, math.ceil(10 * max(local, default=0)))
        parameters = [*self.family.parameters(), *self.parameters]
        converged = refine_by_steps(loss, parameters, self.monitor, window=window)
        recent = self.monitor.elbo_trace[-window:]
        self.figures.update(converged=converged, elbo=sum(recent) / len(recent) if recent else None)

    def _refine(self, thorough: bool) -> bool:
        assert self.start is not None
        self.monitor.stage("Fitting the margins")
        target, family = self.target, self.family
        if self.layout.size > DENSE_LIMIT:  # too many parameters for any affordable fixed sample
            count = max(1, min(4, 20_000 // self.layout.size))
            loss = partial(path_loss, target, family, count, self.parameters)
            parameters = [*family.parameters(), *self.parameters]
            return refine_by_steps(loss, parameters, self.monitor, window=60)
        if self.start.has_walls:
            return True
        # Before a correction, the fit need only be good enough to weigh draws efficiently.
        counts = [512, 1024, 4096] if self.is_cheap else [128, 512]
        refine_on_fixed_draws(
            target,
            family,
            self.monitor,
            counts=counts if thorough else counts[:1],
            enough=0.001 if thorough else 0.01 if self.is_cheap else 0.1,
            model_parameters=self.parameters,
        )
        return self.start.converged

    def _check_and_correct(self, correction: str | None) -> None:
        assert self.start is not None
        self.monitor.stage("Checking the fit")
        with torch.no_grad():
            proposal = Proposal(self.family.forward())
        wanted = max(self.num_samples, 2000) * (1.5 if self.is_cheap else 1)
        pool = draw_pool(self.target, proposal, wanted if correction != "mcmc" else 1000)
        self.figures.update(
            pareto_k=pool.pareto_k,
            ess=pool.ess,
            elbo=pool.elbo,
            failed_fraction=pool.failed_fraction,
        )
        self._note_evidence(*pool.log_evidence)
        if self.layout.size > DENSE_LIMIT:
            self.unchecked.append(f"separate modes, with over {DENSE_LIMIT} coordinates")
        modes = checks.separate_modes(self.target, self.layout, proposal, pool, self.start.modes)
        can_scatter = self.is_cheap and self.layout.size <= _MAX_SCATTER_SIZE
        distant = checks.distant_mass(self.target, proposal, pool) if can_scatter else None
        problem = checks.untamed_weights(self.layout, proposal, pool, distant)
        readout = self.guide._fitted(self.args, self.kwargs).readout

        can_sample = not modes and self.layout.size <= _MAX_MCMC_SIZE
        needs_chains = bool(problem) or pool.points is None or not self.start.converged
        if correction == "mcmc" or (correction == "auto" and needs_chains and can_sample):
            problem = self._run_chains(proposal, pool, distant)
        elif pool.points is None:
            what = "the model has too many coordinates for its draws to be compared"
            problem = problem or Problem(what, [], "Use correction='mcmc'")
        elif correction is None:
            values = readout.values(pool.points, deterministic=self.is_cheap)
            gap = checks.variational_gap(pool, values)
            problem = gap if gap and pool.ess > len(pool) / 2 else problem or gap
        else:
            self._keep(Draws.resampled(pool, self.num_samples), "importance")

        points = proposal.fit.sample((256,)) if self.draws is None else self.draws.points
        found = [
            checks.beyond_precision(readout, points),
            checks.rough_density(self.target, self.start.gaussian),
            checks.invalid_draws(readout, points),
            modes,
            checks.failing_model(pool),
            problem,
        ]
        self.problems += [p for p in found if p is not None]

    def _run_chains(self, proposal: Proposal, pool: Pool, distant: Tensor | None) -> Problem | None:
        assert self.start is not None
        self.monitor.stage("Correcting by MCMC")
        count = 4 if self.target.why_slow else max(8, min(100, 150_000 // self.target.elements))
        points = proposal.fit.sample((4 * count,))
        # Some chains start wherever mass was seen that the fit lacks. If they stay apart from
        # the others, R̂ shows it.
        if pool.points is not None:
            points[: count // 4] = pool.points[pool.resample(count // 4)]
        if distant is not None:
            points[: min(count // 4, len(distant))] = distant[: count // 4]
        points = points[self.target(points).isfinite()]
        points = torch.cat([points, self.view.point.expand(count, -1)])[:count]
        points = points[torch.randperm(count)]
        metric = self.start.gaussian
        if not metric.is_dense:
            metric = metric.rescaled(metric.loc, proposal.fit.spread())
        wanted_ess = max(1.2 * MIN_ESS, 0.75 * self.num_samples)
        for chains in hmc.run_chains(
            self.target, points, metric, wanted_ess=wanted_ess, wanted_draws=self.num_samples
        ):
            self._keep(Draws.from_chains(chains, self.num_samples), "mcmc")
            r_hat, ess = float(chains.r_hat.max()), float(chains.ess.min())
            self.figures.update(r_hat=r_hat, ess=ess, divergences=chains.divergences)
            self.monitor.note(f"R-hat {r_hat:.3f}, ESS {ess:.0f}")
        few = chains.thinned(min(2000, 2**21 // self.layout.size))
        log_weights = few.log_p.flatten() - proposal.log_prob(few.point.flatten(0, 1))
        self._note_evidence(
            *bridged_evidence(pool, log_weights, max(1, min(ess, len(log_weights))))
        )
        return checks.poor_chains(self.layout, chains)

    def _keep(self, draws: Draws, correction: str) -> None:
        self.draws, self.figures["correction"] = draws, correction

    def _note_evidence(self, estimate: float, error: float) -> None:
        if math.isfinite(estimate) and math.isfinite(error):
            self.figures.update(log_evidence=estimate, log_evidence_error=error)

    def _widest_sites(self) -> list[str]:
        with torch.no_grad():
            return checks.worst_sites(self.layout, self.family.forward().spread())
