"""Names of the export's variables and dimensions, which xarray and NetCDF must both accept."""

from collections.abc import Collection, Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from ..model.layout import Layout
from ..model.program import Visit
from .labels import Labels

SAMPLE_DIMS = ("chain", "draw")


def _unused(name: str, taken: Collection[str]) -> str:
    name = name.replace("/", ".")  # a slash separates groups in NetCDF and in a DataTree
    while name in taken:
        name += "_"
    return name


def check_dicts(**options: Any) -> None:
    for option, value in options.items():
        if value is not None and not isinstance(value, Mapping):
            raise ValueError(f"{option} must be a dict; got {value!r}.")


def shape_of(visit: Visit) -> tuple[int, ...]:
    """A factor is exported as its log density."""
    return tuple(visit.fn.batch_shape if visit.role == "factor" else visit.value.shape)


def _plates(visit: Visit, shape: tuple[int, ...]) -> list[str | None]:
    """The plate that each dimension of a site's value runs over, if any."""
    own, event_dim = shape_of(visit), 0 if visit.role == "factor" else len(visit.fn.event_shape)
    if visit.role == "deterministic" and event_dim == len(own):
        event_dim = 0  # pyro.deterministic's default, which says nothing about plates
    names: list[str | None] = [None] * len(shape)
    for frame in visit.frames:
        if -(dim := frame.dim - event_dim) <= min(len(own), len(shape)):
            names[dim] = frame.name if own[dim] == frame.size else None
    return names


def _as_array(labels: Any) -> np.ndarray:
    """A copy, of numbers, times or strings, which any file can hold."""
    if isinstance(labels, torch.Tensor):
        labels = labels.detach().cpu().numpy()
    elif isinstance(labels, Iterable) and not isinstance(labels, str | Set | np.ndarray):
        labels = pd.Index(list(labels), tupleize_cols=False).to_numpy()
    found = np.array(labels)
    if found.dtype.kind not in "biufmM":
        return np.array([*map(str, found.flat)], dtype=str).reshape(found.shape)
    return found


class Naming:
    """Labels the arrays of sites. `shapes` has the shape of one value of each exported site.

    What was `inherited` from the fit holds wherever it still suits, unless `dims` or `coords` do.
    """

    def __init__(
        self,
        visits: Mapping[str, Visit],
        shapes: Mapping[str, tuple[int, ...]],
        dims: Mapping[str, Sequence[str | None]] | None,
        coords: Mapping[str, Any] | None,
        inherited: Labels,
    ) -> None:
        check_dicts(dims=dims, coords=coords)
        self.visits, self.shapes = visits, shapes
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
        old = {s: own for s, own in inherited.dims.items() if len(own) == len(shapes.get(s, ()))}
        new = {self._site(key): value for key, value in (dims or {}).items()}
        old = {site: own for site, own in old.items() if site in shapes}
        self.given = {site: self._checked_dims(site, own) for site, own in (old | new).items()}
        self.dims: dict[str, list[str]] = {}
        for site, shape in shapes.items():
            names, plates = self.given.get(site, [None] * len(shape)), _plates(visits[site], shape)
            self.dims[site] = [
                name or self._default(site, axis, shape[axis], plates[axis])
                for axis, name in enumerate(names)
            ]
            if len(set(self.dims[site])) < len(shape):
                raise ValueError(
                    f"dims gives site {site!r} the dimensions {self.dims[site]}. Give each of "
                    "them a name of its own."
                )
        self.labels = {d: v for d, v in inherited.coords.items() if self._extents.get(d) == len(v)}
        self.label(coords or {})

    @classmethod
    def of_all(cls, visits: Mapping[str, Visit], layout: Layout, *labels: Any) -> "Naming":
        """Of every site that is not hidden or empty."""
        shapes = {name: shape_of(visit) for name, visit in visits.items() if not visit.is_hidden}
        shapes |= {name: site.shape for name, site in layout.sites.items()}
        return cls(visits, {name: own for name, own in shapes.items() if all(own)}, *labels)

    def label(self, coords: Mapping[str, Any]) -> None:
        self.labels |= dict(self._checked_labels(key, value) for key, value in coords.items())

    def knows(self, dimension: str) -> bool:
        return dimension in self._extents or dimension in self.aliases

    def as_labels(self) -> Labels:
        named = {s: d for s, d in self.dims.items() if not self.labels.keys().isdisjoint(d)}
        return Labels(self.labels, self.given, named)

    @property
    def _extents(self) -> dict[str, int]:
        return {plate: size for plate, size, _ in self.subsets.values()} | self.sizes

    def _site(self, key: str) -> str:
        site = next((s for s, variable in self.variables.items() if variable == key), key)
        if site not in self.shapes:
            raise ValueError(f"dims names no exported site {key!r}. Choose from {[*self.shapes]}.")
        return site

    def _checked_dims(self, key: str, names: Any) -> list[str | None]:
        shape, names = self.shapes[key], [names] if isinstance(names, str) else names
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
        return list(names)

    def _default(self, site: str, axis: int, size: int, plate: str | None) -> str:
        if plate is None:
            return self._dimension(f"{self.variables[site]}_dim_{axis}", size)
        rows = self.visits[site].rows.get(plate)
        # Latent sites come at full size and in order; the others as the model visited them.
        if rows is not None and self.visits[site].role not in ("latent", "enumerated"):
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
        sizes = self._extents
        name = key if key in self.sizes else self.aliases.get(key, key)
        if name not in sizes:
            raise ValueError(
                f"coords names no dimension {key!r}. Choose from {[*sizes]}, or name one with dims."
            )
        if isinstance(labels, Mapping):
            raise ValueError(
                f"coords[{key!r}] is a dict. List its labels in the order of their codes."
            )
        labels = _as_array(labels)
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
        own, visit = self.dims[site], self.visits[site]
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
        """Some batch elements, along one new dimension that is labelled by their places."""
        leading = [dim for dim in SAMPLE_DIMS if dim in variable.dims]
        site, rest = variable.attrs["site"], [str(dim) for dim in variable.dims[len(leading) :]]
        if chosen.shape != variable.shape[len(leading) :][: chosen.ndim]:
            return variable  # of data that were broadcast
        own, events = rest[: chosen.ndim], rest[chosen.ndim :]
        name = self._dimension(f"{self.variables[site]}_point", int(chosen.sum()))
        labels = [variable[d].values[at] for d, at in zip(own, chosen.nonzero(), strict=True)]
        coords: dict[str, Any] = {dim: variable[dim] for dim in (*leading, *events)}
        coords[name] = labels[0] if len(own) == 1 else np.arange(chosen.sum())
        if len(own) > 1:
            coords |= {f"{name}_{dim}": (name, at) for dim, at in zip(own, labels, strict=True)}
        values = variable.values[:, :, chosen] if leading else variable.values[chosen]
        return xr.DataArray(values, coords, [*leading, name, *events], attrs=variable.attrs)
