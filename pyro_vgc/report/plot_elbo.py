"""`plot_elbo`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..results.result import FitResult
from .figures import footnote, single

_FEW = 100


def plot_elbo(source: FitResult | Sequence[float], *, ax: Any = None) -> Any:
    """The ELBO as fitting went on, from a result or the losses of `svi.step`; returns its Axes.

    The first steps and an optimiser's trial points can lie far below the rest, so the vertical
    axis follows the bulk, and the figure says how many values it leaves out.
    """
    is_result = isinstance(source, FitResult)
    elbo = np.array(source.elbo_trace) if isinstance(source, FitResult) else -_losses(source)
    finite = np.isfinite(elbo)
    if not finite.any():
        raise ValueError("there is no finite ELBO to plot. Let the fit take some steps first.")
    elbo = np.where(finite, elbo, np.nan)
    final = source.diagnostics.elbo if isinstance(source, FitResult) else None
    final = final if final is not None and np.isfinite(final) else None

    ax = single(ax, (6.5, 3.8))
    steps, name = np.arange(1, len(elbo) + 1), "evaluation" if is_result else "step"
    if len(elbo) <= _FEW:
        ax.plot(steps, elbo, ".-", color="#0072B2", linewidth=0.6, label=f"each {name}")
    else:
        ax.plot(steps, elbo, ".", color="#0072B2", alpha=0.3, markersize=3, label=f"each {name}")
        median = pd.Series(elbo).rolling(len(elbo) // 40 * 2 + 1, 1, center=True).median()
        ax.plot(steps, median.to_numpy(), color="#003A5C", label="running median")
    if final is not None:
        ax.axhline(final, color="#D55E00", linestyle="--", label=f"on fresh draws: {final:.6g}")
    low, high = _limits(elbo[finite], final)
    ax.set(xlabel=name, ylabel="ELBO", ylim=(low, high))
    ax.locator_params(axis="x", integer=True)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="lower right", fontsize="small")
    counts = {
        "below the axis": (elbo < low).sum(),
        "above the axis": (elbo > high).sum(),
        "not finite": (~finite).sum(),
    }
    hidden = ", ".join(f"{count} {where}" for where, count in counts.items() if count)
    footnote(ax, f"Not shown, of {len(elbo)} values: {hidden}." if hidden else "")
    return ax


def _losses(source: Any) -> np.ndarray:
    try:
        return np.array([float(x.detach() if hasattr(x, "detach") else x) for x in source])
    except (TypeError, ValueError):
        raise TypeError(
            "plot_elbo takes the result of fit or a list of losses, as a guide keeps none: "
            f"losses = [svi.step(*args) for _ in range(steps)]. Got {type(source).__name__}."
        ) from None


def _limits(elbo: np.ndarray, final: float | None) -> tuple[float, float]:
    """The values within reach of where the trace settled, measured by its later half."""
    lower, middle, upper = np.quantile(elbo[len(elbo) // 2 :], [0.25, 0.5, 0.75])
    # A few nats are always of interest, however still the end of the trace is.
    reach = max(8 * (upper - lower), 5.0)
    climb = min(middle - np.quantile(elbo, 0.25), 100 * reach)
    kept = elbo[(elbo >= middle - max(reach, climb)) & (elbo <= middle + reach)]
    kept = np.append(kept, middle if final is None else [middle, final])
    margin = max(0.06 * np.ptp(kept), 0.01)
    return float(kept.min() - margin), float(kept.max() + margin)
