"""Save and load checkpoints: a decoder's parts as tensors and plain values.

A checkpoint has a format number, and never names code to import. A user's class is stored as a
digest of its path, and is loaded only if the user allows it.
"""

import contextlib
import copy
import io
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from premov import compat
from premov.config.classes import user_classes, with_class_names
from premov.config.typed import plain, unknown
from premov.deploy.decoder import Decoder, Pipeline, decoder_of
from premov.device.cap_monitor import Cap
from premov.device.detector import Detection
from premov.device.governor import Limits
from premov.device.range_monitor import EegRange
from premov.errors import PremovError
from premov.folds.seen_trials import DIGEST_BYTES
from premov.folds.windows import Shape
from premov.models.base import Model
from premov.models.creation import create_model, stored_options
from premov.notes import Code
from premov.preprocessing.kernels import Filters, Kernel
from premov.preprocessing.spatial import Affine
from premov.process import restoring_global_state
from premov.resources import PRETRAINED
from premov.shell import quoted
from premov.storage.archives import load_tensors
from premov.storage.files import write_bytes
from premov.storage.hashes import fingerprint
from premov.storage.run_folder import RunFolder

FORMAT = 5
_KERNELS = ("resample", "band", "smooth")
_OPTIONAL = {"eeg_range": EegRange, "limits": Limits, "detection": Detection, "cap": Cap}
Allowed = Collection[str | type]
_DIGEST = "class_digest"
_TOLERANCE = 1e-3  # of the output's size. Another CPU differs by a thousandth of this.


def source_path(source: Path | str) -> Path:
    """Resolve ``pretrained:NAME`` to its file. Any other source is a path already."""
    kind, _, name = str(source).partition(":")
    if kind != "pretrained" or Path(source).exists():
        return Path(source)
    files = {file.stem: file for file in PRETRAINED.glob("*.ckpt")}
    if name not in files:
        raise unknown("pretrained decoder", name, files)
    return files[name]


def save_checkpoint(decoder: Decoder, path: Path) -> None:
    parts = decoder.parts
    options = stored_options(parts.options, parts.model)
    kernels = {name: getattr(parts.filters, name) for name in _KERNELS}
    content = {
        "format": FORMAT,
        "channels": list(parts.channels),
        "sfreq": decoder.sfreq,
        "targets": decoder.targets,
        "units": decoder.units,
        "simulated": parts.simulated,
        "kernels": {name: vars(k) | {"taps": torch.tensor(k.taps)} for name, k in kernels.items()},
        "matrix": torch.tensor(parts.spatial.matrix),
        "offset": torch.tensor(parts.spatial.offset),
        "model": _without_class_paths(with_class_names(plain(options))),
        "model_channels": list(parts.spatial.channels),
        "n_times": parts.model.shape.n_times,
        "weights": dict(parts.model.state_dict()),
        "ensemble": len(parts.model.members()),
        "probe": _probe_output(parts.model) if user_classes(options) else None,
        "gain": torch.tensor(parts.gain),
        "origin": torch.tensor(parts.origin),
        "gap": parts.gap,
        "trained_with": parts.trained_with,
        "trained_on": _packed(parts.trained_on),
        "rest_tested": parts.rest_tested,
        "classifier": parts.classifier,
        "warning_codes": [str(code) for code in parts.warning_codes],
        "rename": parts.rename,
        **{key: _to_stored(getattr(parts, key)) for key in _OPTIONAL},
    }
    buffer = io.BytesIO()
    torch.save(content, buffer)
    write_bytes(path, buffer.getvalue())


@restoring_global_state()
def load_decoder(source: Path | str, allow: Allowed = ()) -> Decoder:
    """Open a trained decoder.

    Args:
        source: A checkpoint, a run folder that has only one, or ``"pretrained:imagery"``.
        allow: A checkpoint never decides what code is imported. So if it was trained with a module
            of your own, give that class, or its name as ``model._target_`` or ``model.module`` gave
            it.
    """
    path = source_path(source)
    path = _only_checkpoint(path) if path.is_dir() else path
    content = load_tensors(path)
    if not isinstance(content, dict) or type(content.get("format")) is not int:
        raise PremovError(f"{path} is not a premov checkpoint. Give one from a run's checkpoints.")
    if content["format"] > FORMAT:
        raise PremovError(f"{path} has the newer format {content['format']}. Upgrade premov.")
    try:
        content = compat.checkpoint(content)
        content["model"] = _with_allowed_classes(content["model"], allow, path)
        return decoder_of(_parts(content))
    except PremovError as error:
        raise PremovError(f"Cannot load {path}: {error}") from error
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise PremovError(f"{path} is damaged ({cause}). Copy or train it again.") from error


def find_checkpoints(folder: Path) -> list[Path]:
    """List a run's checkpoints, or all below the folder, except an interrupted fit's progress."""
    below = (
        file
        for file in folder.rglob("*.ckpt")
        if not any(
            part.startswith((".progress", ".earlier")) for part in file.relative_to(folder).parts
        )
    )
    run = RunFolder(folder)
    if lost := [file for file in run.damaged() if file.suffix == ".ckpt" and not file.exists()]:
        raise PremovError(  # or another subject's decoder would pass as the run's only one
            f"{lost[0]} is missing. Restore it, or give one of the other checkpoints by its path."
        )
    if checkpoints := run.checkpoints or sorted(below):
        return checkpoints
    raise PremovError(f"{folder} holds no checkpoint. Give the folder of a finished run.")


def _without_class_paths(options: Any) -> Any:
    """Replace each ``_target_`` in the ``model`` settings by its digest."""
    if isinstance(options, list):
        return [_without_class_paths(item) for item in options]
    if not isinstance(options, dict):
        return options
    entries = {key: _without_class_paths(value) for key, value in options.items()}
    if "_target_" in entries:
        entries[_DIGEST] = fingerprint(entries.pop("_target_"))
    return entries


def _with_allowed_classes(options: Any, allow: Allowed, checkpoint: Path) -> Any:
    """Replace each digest by the matching class among those that the user allows."""
    allowed = {with_class_names(cls): cls for cls in allow}
    by_digest = {fingerprint(path): cls for path, cls in allowed.items()}

    def restored(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [restored(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "_target_" in value:
            raise PremovError("it names code to import, which premov never stores. Train it again.")
        entries = {key: restored(item) for key, item in value.items()}
        if _DIGEST in entries:
            if (digest := entries.pop(_DIGEST)) not in by_digest:
                raise PremovError(
                    "its model is a class that is not part of premov. If you trust that code, name "
                    f"it with {_how_to_allow(checkpoint)}."
                )
            entries["_target_"] = by_digest[digest]
        return entries

    if "module" in options and options["module"] not in allowed:
        raise PremovError(
            f"its model is the class {options['module']!r}, which is not part of premov. If you "
            "trust that code, name it with --allow."
        )
    result = restored(options)
    if "module" in options:
        result["module"] = allowed[options["module"]]
    return result


@torch.no_grad()
def _probe_output(model: Model) -> Tensor:
    """Return the model's output for seeded noise at three amplitudes. No EEG is used."""
    rng = np.random.RandomState(0)  # NumPy keeps this generator's stream stable
    noise = [
        rng.normal(0, size, (model.shape.n_chans, model.receptive_field + 7))
        for size in (0.3, 1, 5)
    ]
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return copy.deepcopy(model).cpu().eval()(torch.tensor(np.array(noise)).float())


def _restore_user_network(
    model: Model, weights: dict[str, Tensor], probe: Tensor | None, options: dict[str, Any]
) -> None:
    """Load the weights, and refuse a class that has changed. An older format has no ``probe``."""
    change = "the stored weights now give another output"
    try:
        model.load_state_dict(weights)
    except RuntimeError:
        change = "its layers no longer fit the stored weights"
    else:
        if probe is None:
            return
        output = _probe_output(model)
        tolerance = _TOLERANCE * float(probe.nan_to_num().abs().max())
        if output.shape == probe.shape and output.allclose(probe, 0, tolerance, equal_nan=True):
            return
    names = ", ".join(with_class_names(user_classes(options)))
    raise PremovError(
        f"{names} has changed since it was trained: {change}. Restore its code as it was, or train "
        "it again into another folder."
    )


def _how_to_allow(checkpoint: Path) -> str:
    with contextlib.suppress(PremovError):
        if names := user_classes(RunFolder(checkpoint.parent.parent).config.get("model", {})):
            return " ".join(f"--allow {quoted(name)}" for name in names)
    return "--allow, as model._target_ named it"


def _packed(digests: tuple[str, ...]) -> torch.Tensor:
    """Pack the digests as bytes. As text, those of a pool would outweigh its network."""
    return torch.from_numpy(np.array(bytearray.fromhex("".join(digests)), np.uint8))


def _unpacked(digests: torch.Tensor | list[str]) -> tuple[str, ...]:
    if isinstance(digests, torch.Tensor):
        return tuple(digests.numpy().tobytes().hex(" ", DIGEST_BYTES).split())
    return tuple(digests)


def _to_stored(part: object) -> dict[str, Any] | None:
    if part is None:
        return None
    return {k: torch.tensor(v) if isinstance(v, np.ndarray) else v for k, v in vars(part).items()}


def _from_stored(content: dict[str, Any], key: str) -> Any:
    if content[key] is None:
        return None
    values = {k: v.numpy() if isinstance(v, torch.Tensor) else v for k, v in content[key].items()}
    for name, value in values.items():
        if name not in ("at_rest", "at_fault") and np.isnan(value).any():  # there NaN means "stay"
            raise ValueError(f"its {key} hold a {name} that is not a number")
    return _OPTIONAL[key](**values)


def _parts(content: dict[str, Any]) -> Pipeline:
    stored = [content["kernels"][name] for name in _KERNELS]
    filters = Filters(
        content["sfreq"], *(Kernel(**k | {"taps": k["taps"].numpy()}) for k in stored)
    )
    model_channels = tuple(content["model_channels"])
    targets = tuple(content["targets"])
    if not 0 < content["ensemble"] <= max(len(content["weights"]), 1):
        raise ValueError("its ensemble has more members than weights")
    shape = Shape(model_channels, content["n_times"], targets, filters.sfreq)
    model = create_model(content["model"], shape, content["ensemble"])
    weights = content["weights"]
    if user_classes(content["model"]):
        _restore_user_network(model, weights, content["probe"], content["model"])
    else:
        model.load_state_dict(weights)
    if type(content["gap"]) is not int or content["gap"] < 0:
        raise ValueError("its gap is not a number of samples")
    shapes = {
        "matrix": (len(model_channels), len(content["channels"])),
        "offset": (len(model_channels),),
        "gain": (len(targets),),
        "origin": (len(content["units"]),),
    }
    for key, size in shapes.items():
        if content[key].shape != size or not content[key].isfinite().all():
            raise ValueError(f"its {key} is not {size} finite numbers")
    return Pipeline(
        channels=tuple(content["channels"]),
        units=tuple(content["units"]),
        simulated=content["simulated"],
        filters=filters,
        spatial=Affine(content["matrix"].numpy(), content["offset"].numpy(), model_channels),
        options=content["model"],
        model=model,
        gain=content["gain"].numpy(),
        origin=content["origin"].numpy(),
        gap=content["gap"],
        trained_with=content["trained_with"],
        trained_on=_unpacked(content["trained_on"]),
        rest_tested=content["rest_tested"],
        warning_codes=tuple(Code[name.upper()] for name in content["warning_codes"]),
        classifier=bool(content["classifier"]),
        rename={str(old): str(new) for old, new in content["rename"].items()},
        **{key: _from_stored(content, key) for key in _OPTIONAL},
    )


def _only_checkpoint(folder: Path) -> Path:
    checkpoints = find_checkpoints(folder)
    if len(checkpoints) == 1:
        return checkpoints[0]
    listed = "".join(f"\n  {path}" for path in checkpoints[:5])
    if len(checkpoints) > 5:
        listed += "\n  ..."
    raise PremovError(f"{folder} holds {len(checkpoints)} decoders. Give one of them:{listed}")
