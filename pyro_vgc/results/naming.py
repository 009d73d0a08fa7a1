"""Names of the export's variables and dimensions, which xarray and NetCDF must both accept."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr

from ..model.readout import Readout

SAMPLE_DIMS = ("chain", "draw")


def _unused(name: str, taken: Collection[str]) -> str:
    name = name.replace("/", ".")  # a slash separates groups in NetCDF and in a DataTree
    while name in taken:
        name += "_"
    return name


class Naming:
    """Labels the arrays of sites. `shapes` has the shape of one value of each exported site."""

    def __init__(
        self,
        readout: Readout,
        shapes: Mapping[str, tuple[int, ...]],
        dims: Mapping[str, Sequence[str | None]] | None,
        coords: Mapping[str, Any] | None,
    ) -> None:
        for option, value in (("dims", dims), ("coords", coords)):
            if value is not None and not isinstance(value, Mapping):
                raise ValueError(f"{option} must be a dict; got {value!r}.")
        self.readout, self.shapes = readout, shapes
        # Sites whose names can stay have the first claim to them.
        self.variables = {n: n for n in shapes if "/" not in n and n not in SAMPLE_DIMS}
        self.reserved = {*SAMPLE_DIMS, *self.variables}
        for site in shapes:
            if site not in self.variables:
                self.variables[site] = _unused(site, self.reserved)
                self.reserved.add(self.variables[site])

        self.sizes: dict[str, int] = {}
        self.made: dict[tuple[Any, ...], str] = {}
        # For a dimension over some rows of a plate: the plate, its full size and those rows.
        self.subsets: dict[str, tuple[str, int, np.ndarray]] = {}
        self.aliases: dict[str, str] = {}
        plates = readout.dims()
        self.given = dict(self._checked_dims(key, value) for key, value in (dims or {}).items())
        self.dims: dict[str, list[str]] = {}
        for site, shape in shapes.items():
            names = self.given.get(site, [None] * len(shape))
            self.dims[site] = [
                name or self._default(site, axis, shape[axis], plates[site][axis])
                for axis, name in enumerate(names)
            ]
            if len(set(self.dims[site])) < len(shape):
                raise ValueError(
                    f"dims gives site {site!r} the dimensions {self.dims[site]}. Give each of "
                    "them a name of its own."
                )
        self.labels = dict(self._checked_labels(k, v) for k, v in (coords or {}).items())

    def _checked_dims(self, key: str, names: Any) -> tuple[str, list[str | None]]:
        site = next((s for s, variable in self.variables.items() if variable == key), key)
        if site not in self.shapes:
            raise ValueError(f"dims names no exported site {key!r}. Choose from {[*self.shapes]}.")
        shape, names = self.shapes[site], [names] if isinstance(names, str) else names
        if not isinstance(names, Sequence) or len(names) != len(shape):
            raise ValueError(
                f"dims[{key!r}] must list one name for each dimension of the site's shape "
                f"{shape}, without chain and draw; got {names!r}."
            )
        for name, size in zip(names, shape, strict=True):
            if name is None:
                continue
            if not isinstance(name, str) or not name or "/" in name or name in self.reserved:
                raise ValueError(
                    f"dims[{key!r}] cannot call a dimension {name!r}. Choose a string with no "
                    "slash, other than 'chain', 'draw' and the names of sites."
                )
            if self.sizes.setdefault(name, size) != size:
                raise ValueError(
                    f"dims[{key!r}] gives dimension {name!r} the size {size}, and another site "
                    f"gives it {self.sizes[name]}. Use two names."
                )
        return site, list(names)

    def _default(self, site: str, axis: int, size: int, plate: str | None) -> str:
        if plate is None:
            return self._dimension(f"{self.variables[site]}_dim_{axis}", size)
        rows = self.readout.visits[site].rows.get(plate)
        # Latent sites come at full size and in order; the others as the model visited them.
        if rows is not None and self.readout.visits[site].role not in ("latent", "enumerated"):
            indices = rows.indices.cpu().numpy()
            if not np.array_equal(indices, np.arange(rows.size)):
                name = self._dimension(f"{plate}_subsample", size)
                self.subsets[name] = plate, rows.size, indices
                return name
        name = self._dimension(plate, size)
        self.aliases.setdefault(plate, name)
        return name

    def _dimension(self, wanted: str, size: int) -> str:
        if (wanted, size) not in self.made:
            clashing = {name for name, other in self.sizes.items() if other != size}
            name = _unused(wanted, {*self.reserved, *clashing, *self.made.values()})
            self.made[wanted, size], self.sizes[name] = name, size
        return self.made[wanted, size]

    def _checked_labels(self, key: str, labels: Any) -> tuple[str, np.ndarray]:
        sizes = {plate: size for plate, size, _ in self.subsets.values()} | self.sizes
        name = key if key in self.sizes else self.aliases.get(key, key)
        if name not in sizes:
            raise ValueError(
                f"coords names no dimension {key!r}. Choose from {[*sizes]}, or name one with dims."
            )
        labels = np.asarray(labels.detach().cpu() if isinstance(labels, torch.Tensor) else labels)
        if labels.shape != (sizes[name],):
            raise ValueError(
                f"coords[{key!r}] must list {sizes[name]} labels, one for each position; got "
                f"shape {labels.shape}."
            )
        return name, labels

    def _coordinate(self, name: str) -> np.ndarray:
        if name in self.labels:
            return self.labels[name]
        if name not in self.subsets:
            return np.arange(self.sizes[name])
        plate, _, indices = self.subsets[name]
        labels = self.labels.get(self.aliases.get(plate, plate))
        return indices if labels is None else labels[indices]

    def _dims_of(self, site: str, shape: tuple[int, ...], is_pointwise: bool) -> list[str]:
        """A density lacks the event's dimensions, and an observation may have been broadcast."""
        own, visit = self.dims[site], self.readout.visits[site]
        event_dim = 0 if visit.role == "factor" else len(visit.fn.event_shape)
        if is_pointwise:
            own, event_dim = own[: len(own) - event_dim], 0
        plates = {(frame.dim - event_dim, frame.size): frame.name for frame in visit.frames}
        return [
            own[back]
            if -back <= len(own) and self.sizes[own[back]] == size
            else self._default(site, len(shape) + back, size, plates.get((back, size)))
            for back, size in enumerate(shape, -len(shape))
        ]

    def dataset(
        self, arrays: Mapping[str, np.ndarray], *, has_draws: bool, is_pointwise: bool = False
    ) -> xr.Dataset:
        leading = list(SAMPLE_DIMS) if has_draws else []
        variables, coords = {}, dict[str, np.ndarray]()
        for site, array in arrays.items():
            dims = self._dims_of(site, array.shape[len(leading) :], is_pointwise)
            variables[self.variables[site]] = (leading + dims, array, {"site": site})
            coords |= {n: np.arange(size) for n, size in zip(leading, array.shape, strict=False)}
            coords |= {name: self._coordinate(name) for name in dims}
        return xr.Dataset(variables, coords)

    def selected(self, variable: xr.DataArray, chosen: np.ndarray) -> xr.DataArray:
        """Some elements of each draw, along one new dimension that is labelled by their places."""
        own = [str(dim) for dim in variable.dims[len(SAMPLE_DIMS) :]]
        name = self._dimension(f"{variable.name}_point", int(chosen.sum()))
        labels = [variable[d].values[at] for d, at in zip(own, chosen.nonzero(), strict=True)]
        coords: dict[str, Any] = {dim: variable[dim] for dim in SAMPLE_DIMS}
        coords[name] = labels[0] if len(own) == 1 else np.arange(chosen.sum())
        if len(own) > 1:
            coords |= {f"{name}_{dim}": (name, at) for dim, at in zip(own, labels, strict=True)}
        values = variable.values[:, :, chosen]
        return xr.DataArray(values, coords, [*SAMPLE_DIMS, name], attrs=variable.attrs)
