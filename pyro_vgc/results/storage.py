"""Saving a `FitResult`, in the format that docs/saving.md sets out."""

import dataclasses
import os
import pickle
import shutil
import uuid
import zipfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd
import torch
from torch import Tensor

from ..arguments import warn_caller
from ..guide import AutoGaussianCopulaBP, approximation_of, guide_for
from ..guide.approximation import Approximation, Call
from ..model.batching import MODEL_FAILURES
from ..model.parameters import ModelParameters
from ..model.program import Program
from ..randomness import seeded
from ..sampling.draws import Draws
from ..variational.options import FUNCTIONS
from .diagnostics import AttemptReport, Diagnostics, Mode
from .encoding import decoded, encoded_or_none
from .labels import Labels
from .record import Answer, Record

FORMAT = "pyro-vgc result"
VERSION = 3


def save(record: Record, trained: AutoGaussianCopulaBP, path: Path, include_args: bool) -> None:
    approximation, draws = record.approximation, record.draws
    args, kwargs = approximation.call or ((), {})
    options = {k: v for k, v in vars(approximation.options).items() if k not in FUNCTIONS}
    with record.opened() as answer:
        probe = answer.fitted.draw(4)
        fingerprint = _log_joint(answer, probe)
    content = {
        "format": FORMAT,
        "version": VERSION,
        "options": {name: encoded_or_none([value]) for name, value in options.items()},
        "guide": dict(guide_for(approximation).state_dict()),
        "trained_guide": dict(trained.state_dict()),
        "diagnostics": dataclasses.asdict(record.diagnostics),
        "elbo_trace": torch.tensor(record.elbo_trace, dtype=torch.float64, device="cpu"),
        "draws": None if draws is None else vars(draws.compact()),
        "num_samples": record.num_samples,
        "seed": record.seed,
        "params": record.parameters.unconstrained(),
        "takes_arguments": bool(args or kwargs),
        "call": encoded_or_none([tuple(args), dict(kwargs)]) if include_args else None,
        "labels": encoded_or_none(vars(record.labels)),
        "probe": {"points": probe, "log_joint": fingerprint},
    }
    _write_atomically(content, path)
    frames = [each for each in (*args, *kwargs.values()) if isinstance(each, pd.DataFrame)]
    if include_args and content["call"] is None:
        lost = [n for frame in frames for n, own in frame.items() if encoded_or_none(own) is None]
        if lost:
            warn_caller(
                f"the file cannot hold the columns {lost}, so it has none of the model's "
                "arguments. Pass them to load, or fit without those columns."
            )


def restore(
    path: Path, model: Callable[..., Any], call: Call, guide_options: dict[str, Any]
) -> tuple[Record, AutoGaussianCopulaBP]:
    """What `save` was given."""
    content, (args, kwargs) = _read(path), call
    if not args and not kwargs and content["takes_arguments"]:
        if content["call"] is None:
            raise ValueError(
                f"{path} does not hold the model's arguments. Pass them: load(path, model, *args)."
            )
        args, kwargs = decoded(content["call"])
    for name, value in content["options"].items():
        if value is None and name not in guide_options:
            raise ValueError(f"{path} cannot hold the option {name}. Pass it to load again.")
        if value is not None:
            guide_options.setdefault(name, decoded(value)[0])

    def approximation(key: str) -> Approximation:
        guide = AutoGaussianCopulaBP(model, **guide_options)
        guide.load_state_dict(content[key])
        return dataclasses.replace(approximation_of(guide), call=(args, kwargs))

    record = Record(
        approximation("guide"),
        ModelParameters(),
        _restored_diagnostics(**content["diagnostics"]),
        tuple(content["elbo_trace"].tolist()),
        None if content["draws"] is None else Draws(**content["draws"]),
        content["num_samples"],
        content["seed"],
        Labels(**(decoded(content.get("labels")) or {})),
    )
    try:
        _attach_to_model(record, Program(model, args, kwargs), content)
    except (*MODEL_FAILURES, TypeError, IndexError) as error:
        raise ValueError(
            f"{path} was saved for a different model, or for different data: {error}"
        ) from error
    return record, guide_for(approximation("trained_guide"))


def _restored_diagnostics(
    modes: Sequence[Any] = (), attempts: Sequence[Any] = (), **fields: Any
) -> Diagnostics:
    reports = tuple(AttemptReport(**each) for each in attempts)
    return Diagnostics(**fields, modes=tuple(Mode(**mode) for mode in modes), attempts=reports)


def _attach_to_model(record: Record, program: Program, content: Mapping[str, Any]) -> None:
    """Restore the model's own parameters, and make sure that it is the model that was fitted."""
    layout, parameters, probe = record.approximation.layout, record.parameters, content["probe"]
    with parameters.active(), seeded(record.seed), torch.no_grad():
        parameters.find(partial(layout.visit, program, probe["points"][0]))
        if parameters.leaves.keys() != content["params"].keys():
            raise ValueError(f"it had the parameters {sorted(content['params'])}.")
        parameters.assign(content["params"])
    with record.opened() as answer:
        found, saved = _log_joint(answer, probe["points"]), probe["log_joint"]
    if found is not None and saved is not None:
        rounding = 30 * torch.finfo(probe["points"].dtype).eps
        if not torch.allclose(found, saved, rtol=max(rounding, 1e-9), atol=1e-3, equal_nan=True):
            raise ValueError(
                f"its log density was {float(saved[0]):.8g} at a point where this one's is "
                f"{float(found[0]):.8g}."
            )


def _log_joint(answer: Answer, points: Tensor) -> Tensor | None:
    readout = answer.fitted.readout
    target = readout.log_joint() if readout.has_log_joint else None
    return None if target is None or target.is_random else target(points)


def _write_atomically(content: Mapping[str, Any], path: Path) -> None:
    """As a plain write would, it follows a link and keeps the file's owner and permissions."""
    path = Path(os.path.realpath(path))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: its folder does not exist. Create it.")
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        with path.open("wb") as file:  # a device or a pipe takes it, and anything else says why not
            return _write(content, file)
    temporary = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            if path.exists():
                with suppress(AttributeError, PermissionError):
                    os.chown(temporary, path.stat().st_uid, path.stat().st_gid)
                shutil.copymode(path, temporary)
            _write(content, file)
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _write(content: Mapping[str, Any], file: BinaryIO) -> None:
    try:
        torch.save(content, file)
    except RuntimeError as error:  # torch hides a full disk behind an error of its own
        if isinstance(error.__context__, OSError):
            raise error.__context__ from None
        raise
    file.flush()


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
