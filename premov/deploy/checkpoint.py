"""The checkpoint: a decoder's parts as tensors and plain values, with a format number."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import torch

from premov.config.classes import with_class_names
from premov.config.instantiation import own_classes
from premov.config.typed import plain
from premov.deploy.decoder import Decoder, Pipeline, decoder_of
from premov.deploy.own_classes import (
    Allowed,
    probe_output,
    restore_own_network,
    with_allowed_classes,
    without_class_paths,
)
from premov.deploy.pretrained import source_path
from premov.device.cap_monitor import Cap
from premov.device.detector import Detection
from premov.device.governor import Limits
from premov.device.range_monitor import EegRange
from premov.errors import PremovError
from premov.folds.seen_trials import DIGEST_BYTES
from premov.folds.windows import Shape
from premov.models.creation import create_model
from premov.preprocessing.kernels import Filters, Kernel
from premov.preprocessing.spatial import Affine
from premov.storage.archives import load_tensors
from premov.storage.files import write_bytes
from premov.storage.run_folder import RunFolder

FORMAT = 4
_KERNELS = ("resample", "band", "smooth")
_OPTIONAL = {"eeg_range": EegRange, "limits": Limits, "detection": Detection, "cap": Cap}
# What stands in for the keys that a format lacks.
_LACKS: dict[int, dict[str, Any]] = {4: {"cap": None, "rename": {}}}
_LACKS[3] = _LACKS[4] | {"probe": None, "ensemble": 1}
_LACKS[2] = _LACKS[3] | {"rest_tested": False, "warning": "", **dict.fromkeys(_OPTIONAL)}
_LACKS[1] = _LACKS[2] | {"gap": 0, "trained_with": {}, "trained_on": []}


def save_checkpoint(decoder: Decoder, path: Path) -> None:
    parts = decoder.parts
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
        "model": without_class_paths(with_class_names(plain(parts.options))),
        "model_channels": list(parts.spatial.channels),
        "n_times": parts.model.shape.n_times,
        "weights": dict(parts.model.state_dict()),
        "ensemble": len(parts.model.members()),
        "probe": probe_output(parts.model) if own_classes(parts.options) else None,
        "gain": torch.tensor(parts.gain),
        "origin": torch.tensor(parts.origin),
        "gap": parts.gap,
        "trained_with": parts.trained_with,
        "trained_on": _packed(parts.trained_on),
        "rest_tested": parts.rest_tested,
        "warning": parts.warning,
        "rename": parts.rename,
        **{key: _stored(getattr(parts, key)) for key in _OPTIONAL},
    }
    buffer = io.BytesIO()
    torch.save(content, buffer)
    write_bytes(path, buffer.getvalue())


def _packed(digests: tuple[str, ...]) -> torch.Tensor:
    """A pool has tens of thousands, which as text would outweigh its network."""
    return torch.from_numpy(np.array(bytearray.fromhex("".join(digests)), np.uint8))


def _unpacked(digests: torch.Tensor | list[str]) -> tuple[str, ...]:
    if isinstance(digests, torch.Tensor):
        return tuple(digests.numpy().tobytes().hex(" ", DIGEST_BYTES).split())
    return tuple(digests)


def _stored(part: object) -> dict[str, Any] | None:
    if part is None:
        return None
    return {k: torch.tensor(v) if isinstance(v, np.ndarray) else v for k, v in vars(part).items()}


def _restored(content: dict[str, Any], key: str) -> Any:
    if content[key] is None:
        return None
    values = {k: v.numpy() if isinstance(v, torch.Tensor) else v for k, v in content[key].items()}
    for name, value in values.items():
        if name not in ("at_rest", "at_fault") and np.isnan(value).any():  # there NaN means "stay"
            raise ValueError(f"its {key} hold a {name} that is not a number")
    return _OPTIONAL[key](**values)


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
        content["model"] = with_allowed_classes(content["model"], allow, path)
        return decoder_of(_parts(_LACKS.get(content["format"], {}) | content))
    except PremovError as error:
        raise PremovError(f"Cannot load {path}: {error}") from error
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise PremovError(f"{path} is damaged ({cause}). Copy or train it again.") from error


def _parts(content: dict[str, Any]) -> Pipeline:
    stored = [content["kernels"][name] for name in _KERNELS]
    filters = Filters(
        content["sfreq"], *(Kernel(**k | {"taps": k["taps"].numpy()}) for k in stored)
    )
    inner, targets = tuple(content["model_channels"]), tuple(content["targets"])
    if not 0 < content["ensemble"] <= max(len(content["weights"]), 1):
        raise ValueError("its ensemble has more members than weights")
    shape = Shape(inner, content["n_times"], targets, filters.sfreq)
    model = create_model(content["model"], shape, content["ensemble"])
    weights = content["weights"]
    if own_classes(content["model"]):
        restore_own_network(model, weights, content["probe"], content["model"])
    elif content["format"] < 4 and hasattr(model, "network") and "network" not in content["model"]:
        # Those formats hold the weights of premov's own window networks without their adapter.
        model.load_state_dict({f"network.{key}": value for key, value in weights.items()})
    else:
        model.load_state_dict(weights)
    if type(content["gap"]) is not int or content["gap"] < 0:
        raise ValueError("its gap is not a number of samples")
    shapes = {
        "matrix": (len(inner), len(content["channels"])),
        "offset": (len(inner),),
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
        spatial=Affine(content["matrix"].numpy(), content["offset"].numpy(), inner),
        options=content["model"],
        model=model,
        gain=content["gain"].numpy(),
        origin=content["origin"].numpy(),
        gap=content["gap"],
        trained_with=content["trained_with"],
        trained_on=_unpacked(content["trained_on"]),
        rest_tested=content["rest_tested"],
        warning=str(content["warning"]),
        rename={str(old): str(new) for old, new in content["rename"].items()},
        **{key: _restored(content, key) for key in _OPTIONAL},
    )


def find_checkpoints(folder: Path) -> list[Path]:
    """A run's decoders, or those anywhere below. A cut-off fit's progress is no decoder."""
    below = (
        file
        for file in folder.rglob("*.ckpt")
        if not any(
            part.startswith((".progress", ".earlier")) for part in file.relative_to(folder).parts
        )
    )
    run = RunFolder(folder)
    if lost := [file for file in run.damaged() if file.suffix == ".ckpt" and not file.exists()]:
        raise PremovError(  # or another person's decoder would be taken for the run's only one
            f"{lost[0]} is missing. Restore it, or give one of the other checkpoints by its path."
        )
    if found := run.checkpoints or sorted(below):
        return found
    raise PremovError(f"{folder} holds no checkpoint. Give the folder of a finished run.")


def _only_checkpoint(folder: Path) -> Path:
    found = find_checkpoints(folder)
    if len(found) == 1:
        return found[0]
    listed = "".join(f"\n  {path}" for path in found[:5])
    if len(found) > 5:
        listed += "\n  ..."
    raise PremovError(f"{folder} holds {len(found)} decoders. Give one of them:{listed}")
