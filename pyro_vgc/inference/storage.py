"""Saving a `FitResult`, in the format that docs/saving.md sets out."""

import dataclasses
import os
import pickle
import uuid
import zipfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..family.fixed_form import parameters_of
from ..guide import AutoGaussianCopulaBP
from ..model.batching import MODEL_FAILURES
from ..model.parameters import ModelParameters
from ..model.program import Program
from ..numerics.random import seeded
from .diagnostics import Diagnostics
from .draws import Draws
from .result import FitResult

FORMAT = "pyro-vgc result"
VERSION = 1

_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple}


def save(result: FitResult, path: str | os.PathLike[str], *, include_args: bool) -> None:
    guide, draws = result._as_fitted, result._draws
    call = (
        _encoded_or_none([tuple(result._call[0]), dict(result._call[1])]) if include_args else None
    )
    with result._bound() as fitted:
        probe = fitted.draw(4)
        fingerprint = _log_joint(result, probe)
    content = {
        "format": FORMAT,
        "version": VERSION,
        "options": {
            name: _encoded_or_none([value]) for name, value in vars(guide._options).items()
        },
        "guide": dict(guide.state_dict()),
        "trained_guide": dict(result.guide.state_dict()),
        "diagnostics": dataclasses.asdict(result.diagnostics),
        "elbo_trace": torch.tensor(result.elbo_trace, dtype=torch.float64),
        "draws": None if draws is None else dataclasses.asdict(draws),
        "num_samples": result._num_samples,
        "seed": result._seed,
        "params": result._parameters.unconstrained(),
        "takes_arguments": any(result._call),
        "call": call,
        "probe": {"points": probe, "log_joint": fingerprint},
    }
    _write_atomically(content, Path(path))


def load(
    path: str | os.PathLike[str],
    model: Callable[..., Any],
    *args: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    **guide_options: Any,
) -> FitResult:
    """Read a result written by `FitResult.save`. Loading runs no code from the file.

    The model's arguments are needed only if the file lacks them, and `guide_options` only for
    what a file cannot hold: functions, and distribution classes that are not Pyro's.
    """
    content = _read(Path(path))
    kwargs = dict(model_kwargs or {})
    if not args and not kwargs and content["takes_arguments"]:
        if content["call"] is None:
            raise ValueError(
                f"{path} does not hold the model's arguments. Pass them: load(path, model, *args)."
            )
        args, kwargs = _decoded(content["call"])
    for name, value in content["options"].items():
        if value is None and name not in guide_options:
            raise ValueError(f"{path} cannot hold the option {name}. Pass it to load again.")
        if value is not None:
            guide_options.setdefault(name, _decoded(value)[0])

    guide, parameters = AutoGaussianCopulaBP(model, **guide_options), ModelParameters()
    guide.load_state_dict(content["guide"])
    guide._first_call = (args, kwargs)
    result = FitResult(
        guide=guide,
        diagnostics=Diagnostics(**content["diagnostics"]),
        elbo_trace=tuple(content["elbo_trace"].tolist()),
        call=(args, kwargs),
        parameters=parameters,
        draws=None if content["draws"] is None else Draws(**content["draws"]),
        num_samples=content["num_samples"],
        seed=content["seed"],
    )
    guide.load_state_dict(content["trained_guide"])
    try:
        _attach_to_model(result, content)
    except (*MODEL_FAILURES, TypeError, IndexError) as error:
        raise ValueError(
            f"{path} was saved for a different model, or for different data: {error}"
        ) from error
    return result


def _attach_to_model(result: FitResult, content: Mapping[str, Any]) -> None:
    """Restore the model's own parameters, and make sure that it is the model that was fitted."""
    guide, parameters, probe = result._as_fitted, result._parameters, content["probe"]
    with parameters.active(), seeded(result._seed), torch.no_grad():
        program = Program(guide.model, *result._call)
        parameters.find(partial(guide._layout.visit, program, probe["points"][0]))
        if parameters.leaves.keys() != content["params"].keys():
            raise ValueError(f"it had the parameters {sorted(content['params'])}.")
        parameters.assign(content["params"])
    with result._bound():
        found, saved = _log_joint(result, probe["points"]), probe["log_joint"]
    if found is not None and saved is not None:
        rounding = 30 * torch.finfo(probe["points"].dtype).eps
        if not torch.allclose(found, saved, rtol=max(rounding, 1e-9), atol=1e-3, equal_nan=True):
            raise ValueError(
                f"its log density was {float(saved[0]):.8g} at a point where this one's is "
                f"{float(found[0]):.8g}."
            )


def _log_joint(result: FitResult, points: Tensor) -> Tensor | None:
    readout = result._as_fitted._fitted(*result._call).readout
    target = readout.log_joint() if readout.has_log_joint else None
    return None if target is None or target.is_random else target(points)


def _write_atomically(content: Mapping[str, Any], path: Path) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: its folder does not exist. Create it.")
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            torch.save(content, file)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _read(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if archive.testzip() is not None:  # torch.load does not check the checksums
                    raise zipfile.BadZipFile
            file.seek(0)
            content = torch.load(file, weights_only=True, map_location=_available_device)
        except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, EOFError, OSError):
            raise ValueError(
                f"{path} is truncated or damaged, or is not a saved pyro-vgc result. Copy or "
                "save it again."
            ) from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{path} is not a saved pyro-vgc result. Write one with result.save.")
    if content["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {content['version']}, which is newer than this pyro-vgc "
            f"can read ({VERSION}). Upgrade pyro-vgc."
        )
    return content


def _available_device(storage: Any, location: str) -> Any:
    """None restores the saved device."""
    return None if torch.accelerator.is_available() else storage


def _encoded_or_none(value: Any) -> Any:
    try:
        return _encoded(value)
    except TypeError:
        return None


def _encoded(value: Any) -> Any:
    """Plain values as they are, and everything else as a pair of a tag and its content."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is Tensor:
        return value.detach().clone()  # a view would bring its whole storage along
    if isinstance(value, np.ndarray | np.generic):
        return "array" if isinstance(value, np.ndarray) else "scalar", torch.tensor(np.array(value))
    if type(value) in _SEQUENCES.values():
        return type(value).__name__, [_encoded(item) for item in value]
    if type(value) is dict:
        return "dict", [(_encoded(key), _encoded(item)) for key, item in value.items()]
    family = value if isinstance(value, type) else type(value)
    if issubclass(family, Distribution) and family.__module__.startswith(("pyro.", "torch.")):
        if value is family:
            return "family", family.__name__
        return "distribution", (family.__name__, _encoded(parameters_of(value)))
    raise TypeError


def _decoded(value: Any) -> Any:
    if not isinstance(value, tuple):
        return value
    tag, content = value
    if tag in _SEQUENCES:
        return _SEQUENCES[tag](map(_decoded, content))
    if tag == "dict":
        return {_decoded(key): _decoded(item) for key, item in content}
    if tag in ("array", "scalar"):
        return content.numpy() if tag == "array" else content.numpy()[()]
    family = getattr(dist, content if tag == "family" else content[0], None)
    if not isinstance(family, type) or not issubclass(family, Distribution):
        raise ValueError(f"the file names {content!r}, which is not one of Pyro's distributions.")
    return family if tag == "family" else family(**_decoded(content[1]))
