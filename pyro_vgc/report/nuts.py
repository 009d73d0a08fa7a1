"""Reference draws: Pyro's NUTS run on the model's log joint, or a finished run of the user's."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import torch
from pyro.infer import MCMC, NUTS
from torch import Tensor

from ..arguments import check_count
from ..family.gaussians import Moments
from ..guide.fitted import Fitted
from ..model.isolation import unvalidated
from ..model.log_joint import LogJoint
from ..model.program import has_hidden_latents, skips_rows
from ..progress import Progress
from ..randomness import seeded
from ..results.result import Source, answer_of

MIN_DRAWS = 10
# A warm-up of a few hundred steps cannot estimate a larger covariance.
_DENSE_MASS_LIMIT = 30
_DENSE_WHITENING_LIMIT = 500


class PoorReferenceWarning(UserWarning):
    """The NUTS draws cannot be taken for the truth."""


@dataclass(frozen=True)
class NutsDraws:
    """Draws (chains, draws, *site shape) by site, and the count of divergences if it is known."""

    samples: dict[str, Tensor]
    divergences: int | None

    def get_samples(self, *, group_by_chain: bool = False) -> dict[str, Tensor]:
        """As `MCMC.get_samples`."""
        return {n: v if group_by_chain else v.flatten(0, 1) for n, v in self.samples.items()}

    def __repr__(self) -> str:
        chains, length = next(iter(self.samples.values())).shape[:2]
        return f"NutsDraws({chains} × {length} draws, {self.divergences} divergences)"


Reference = MCMC | NutsDraws | Mapping[str, Any]


def run_nuts(
    source: Source,
    *args: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    num_samples: int = 1000,
    warmup_steps: int = 500,
    num_chains: int = 2,
    seed: int | None = None,
    progress: bool = True,
) -> NutsDraws:
    """Run Pyro's NUTS on the model of a guide or a result, to pass as `mcmc=` more than once.

    Unlike `NUTS(model)`, it follows supports that depend on other latents, starts improper priors
    and uses all rows of subsampled plates. The chains run one after another, `num_samples` draws
    each. They start around the fit, so they are unlikely to find a distant mode that it missed.
    """
    with answer_of(source, args, model_kwargs, seed) as answer:
        return sample(answer.fitted, num_samples, warmup_steps, num_chains, progress)


class _Potential(torch.autograd.Function):
    """−log p in whitened coordinates, with the gradient that came with the value."""

    @staticmethod
    def forward(ctx: Any, white: Tensor, target: LogJoint, frame: Moments, like: Tensor) -> Tensor:
        value, gradient = target.value_and_gradient((frame.loc + frame.colour(white)).to(like))
        gradient = gradient.to(white)
        ctx.gradient = -(gradient @ frame.root if frame.is_dense else gradient * frame.root)
        return -value[0].to(white).nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> Any:
        return outer * ctx.gradient, None, None, None


def sample(
    fitted: Fitted, num_samples: int, warmup_steps: int, num_chains: int, progress: bool
) -> NutsDraws:
    check_count("num_samples", num_samples, least=MIN_DRAWS)
    check_count("warmup_steps", warmup_steps, least=0)
    check_count("num_chains", num_chains)
    target, frame, like = _target(fitted), _frame(fitted), fitted.centre
    starts = _starts(fitted, target, num_chains)
    target.record(like)

    def potential(values: Mapping[str, Tensor]) -> Tensor:
        energy: Tensor = _Potential.apply(values["white"], target, frame, like)
        return energy

    chains, divergences = [], 0
    total = num_chains * (warmup_steps + num_samples)
    with closing(Progress(progress, "NUTS", total=total)) as bar, unvalidated():
        for start in frame.whiten(starts - frame.loc):
            mcmc = MCMC(
                NUTS(potential_fn=potential, full_mass=len(like) <= _DENSE_MASS_LIMIT),
                num_samples,
                warmup_steps,
                initial_params={"white": start[None]},
                hook_fn=lambda *_: bar.tick(),
                disable_progbar=True,
            )
            with torch.enable_grad():
                mcmc.run()
            chains.append(mcmc.get_samples()["white"][:, 0].detach())
            divergences += _divergences(mcmc) or 0
    values = fitted.readout.values((frame.loc + frame.colour(torch.cat(chains))).to(like))
    return NutsDraws({n: v.unflatten(0, (num_chains, -1)) for n, v in values.items()}, divergences)


def _target(fitted: Fitted) -> LogJoint:
    readout = fitted.readout
    if has_hidden_latents(readout.visits):
        why, remedy = "poutine.block hides some of its latent sites", "Fit the whole model"
    elif not readout.has_log_joint:
        why, remedy = "these arguments give a minibatch", "Pass arguments that cover every row"
    elif (target := readout.log_joint()).is_random:
        why, remedy = "it draws random numbers of its own", "Make them latent sites"
    else:
        return target
    raise ValueError(
        f"NUTS needs the model's whole density, but {why}. {remedy}, or pass draws as mcmc=."
    )


def _frame(fitted: Fitted) -> Moments:
    """The fit's location and scales. A linear map changes NUTS's speed and never its target."""
    distribution, size = fitted.distribution, fitted.layout.size
    loc, spread = fitted.centre.double(), distribution.spread().double()
    spread = torch.maximum(spread, torch.finfo(fitted.centre.dtype).eps * loc.abs())
    if size <= _DENSE_WHITENING_LIMIT:
        correlation = distribution.copula.correlation(torch.arange(size, device=loc.device))
        root, failed = torch.linalg.cholesky_ex(correlation.double())
        if not failed:
            return Moments(loc, spread[:, None] * root)
    return Moments(loc, spread)


def _starts(fitted: Fitted, target: LogJoint, count: int) -> Tensor:
    """Twice as spread out as the fit, so that R̂ can tell when chains have not met."""
    offsets = fitted.draw(8 * count) - fitted.centre
    points = fitted.centre + torch.cat([2 * offsets, offsets, 0 * offsets[:1]])
    points = points[target(points).isfinite()]
    if not len(points):
        raise ValueError(
            "NUTS cannot start: the model's density is not finite anywhere near the fit. Check "
            "that these are the arguments that it was fitted with."
        )
    return points[torch.arange(count) % len(points)]


def _divergences(mcmc: MCMC) -> int | None:
    # MCMC.diagnostics() would also work out the ESS of every site.
    chains: list[Any] = mcmc._diagnostics
    if not all(chain and "divergences" in chain for chain in chains):
        return None
    return sum(len(chain["divergences"]) for chain in chains)


def split_arguments(args: Sequence[Any], mcmc: Any) -> tuple[list[Any], Any]:
    """The model's arguments and the reference, which may have been passed among them."""
    given = [arg for arg in args if isinstance(arg, MCMC | NutsDraws)]
    given += [] if mcmc is None else [mcmc]
    if len(given) > 1:
        raise ValueError("got more than one MCMC. Pass one, as mcmc=.")
    return [arg for arg in args if not isinstance(arg, MCMC | NutsDraws)], next(iter(given), None)


def adopt(mcmc: Reference, fitted: Fitted) -> NutsDraws:
    """The user's draws of the model's sites, checked. A dict counts as one chain."""
    if isinstance(mcmc, MCMC):
        if mcmc._samples is None:
            raise ValueError("mcmc has not been run. Call mcmc.run(*args) first.")
        given = NutsDraws(mcmc.get_samples(group_by_chain=True), _divergences(mcmc))
    elif isinstance(mcmc, Mapping):
        given = NutsDraws({n: _as_tensor(draws)[None] for n, draws in mcmc.items()}, None)
    elif isinstance(mcmc, NutsDraws):
        given = mcmc
    else:
        raise TypeError(
            "mcmc must be a finished MCMC, the result of run_nuts or a dict of draws by site; got "
            f"{type(mcmc).__name__}."
        )
    samples = {}
    for name, example in fitted.readout.values(fitted.centre[None]).items():
        if name not in given.samples:
            continue
        draws, shape = given.samples[name].detach(), example.shape[1:]
        # Predictive pads shapes with ones.
        if draws.dim() < 2 or [n for n in draws.shape[2:] if n != 1] != [
            n for n in shape if n != 1
        ]:
            raise ValueError(
                f"mcmc's draws of site {name!r} have shape {tuple(draws.shape[1:])}, and the "
                f"site has shape {tuple(shape)}. Give draws of the same model, one per row."
            )
        if name in fitted.layout.sites and not draws.isfinite().all():
            raise ValueError(f"mcmc's draws of site {name!r} are not all finite. Run it again.")
        samples[name] = draws.reshape(*draws.shape[:2], *shape)
    if not any(draws.numel() for n, draws in samples.items() if n in fitted.layout.sites):
        raise ValueError(
            f"mcmc has draws of {[*given.samples]}, and of none of the latent sites "
            f"{[*fitted.layout.sites]}. Give draws of the same model."
        )
    lengths = {name: draws.shape[1] for name, draws in samples.items()}
    if len(set(lengths.values())) > 1 or min(lengths.values()) < MIN_DRAWS:
        raise ValueError(
            f"mcmc must hold equally many draws of each site, at least {MIN_DRAWS}; got {lengths}."
        )
    if isinstance(mcmc, MCMC) and getattr(mcmc.kernel, "model", None) is not None:
        _warn_of_a_wrong_target(fitted)
    return NutsDraws(samples, given.divergences)


def _as_tensor(draws: Any) -> Tensor:
    return draws if isinstance(draws, Tensor) else torch.tensor(draws)


def _warn_of_a_wrong_target(fitted: Fitted) -> None:
    layout, readout = fitted.layout, fitted.readout
    dependent = [name for name, site in layout.sites.items() if site.is_dependent]
    with seeded(0):
        as_written = layout.visit(replace(readout.program, data="as written"), fitted.centre)
    if dependent:
        why = f"freezes the supports of {dependent}, which depend on other sites"
    elif skips_rows(as_written):
        why = "sees only a minibatch of a subsampled plate"
    else:
        return
    warnings.warn(
        f"mcmc may have sampled the wrong posterior: Pyro's NUTS(model) {why}. Use "
        "pyro_vgc.run_nuts, which does not.",
        PoorReferenceWarning,
        stacklevel=4,
    )
