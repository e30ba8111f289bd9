"""Choose the accelerator and the strategy with which a network is trained and scored."""

import copy
from dataclasses import dataclass, replace

import torch
from torch import nn

from premov.config.settings import TrainerSettings, parse_devices
from premov.deploy.decoder import Decoder, decoder_of
from premov.errors import PremovError
from premov.limits import SCORING_REMEDY, memory_errors
from premov.notes import Code, Note
from premov.storage.gpu_slots import gpu_slot


@dataclass(frozen=True)
class Hardware:
    """The Trainer's arguments of these names, and the warnings about their choice."""

    accelerator: str
    devices: int | str | list[int]
    strategy: str
    notes: list[Note]


def choose_hardware(training: TrainerSettings, network: nn.Module) -> Hardware:
    """Choose where to train. For NVIDIA GPUs, ``devices`` is always a list of their indices."""
    devices = parse_devices(training.devices)
    accelerator, notes = _choose_accelerator(training, network)
    if accelerator == "cuda":
        devices = _gpu_indices(devices)
        _require_gpu(max(devices), training)
    elif accelerator == "cpu" and isinstance(devices, list):
        if not notes:
            raise PremovError(
                f"trainer.devices={training.devices} names GPUs, and this fit runs on the CPU. "
                "Set it to a number of processes, such as 1."
            )
        devices = 1  # in place of the GPUs that cannot be used
    devices = devices or 1
    n_processes = len(devices) if isinstance(devices, list) else devices
    return Hardware(accelerator, devices, choose_strategy(training.strategy, n_processes), notes)


def scoring_accelerator(training: TrainerSettings, model: nn.Module) -> str:
    """Return ``cpu``, ``cuda`` or ``mps``. A closed-form model is float64, and fast on the CPU."""
    accelerator = _choose_accelerator(training, model)[0] if _is_float32(model) else "cpu"
    if accelerator == "cuda" and torch.cuda.device_count():
        return "cuda"
    return "mps" if accelerator == "mps" and torch.backends.mps.is_available() else "cpu"


@memory_errors(SCORING_REMEDY)
def accelerated(decoder: Decoder, training: TrainerSettings) -> Decoder:
    """Return the decoder with a copy of its network on the first of the devices, for scoring.

    The filters need float64, and stay on the CPU.
    """
    model = decoder.parts.model
    accelerator = scoring_accelerator(training, model)
    if accelerator == "cpu":
        return decoder
    moved = copy.deepcopy(model).to(f"{accelerator}:{_first_gpu(training)}")
    return decoder_of(replace(decoder.parts, model=moved))


def choose_strategy(requested: str, n_processes: int) -> str:
    """Return the Trainer's ``strategy``, with ``ddp_spawn`` in place of DDP.

    Plain DDP would relaunch the whole command in each process, including a sweep.
    """
    if requested == "auto":
        return "ddp_spawn" if n_processes > 1 else "auto"
    if requested == "ddp" or requested.startswith("ddp_find_unused"):
        return requested.replace("ddp", "ddp_spawn", 1)
    return requested


def _choose_accelerator(training: TrainerSettings, network: nn.Module) -> tuple[str, list[Note]]:
    """Return the Trainer's ``accelerator``, and a warning if it falls back to the CPU.

    Lightning takes any GPU that the driver lists as usable, so a small operation tests it first.
    """
    requested = training.accelerator
    if requested in ("auto", "gpu", "cuda") and torch.cuda.device_count():
        index = _first_gpu(training)
        _require_gpu(index, training)
        try:
            torch.ones(1, device=f"cuda:{index}").sum().item()
        except (RuntimeError, AssertionError) as error:
            first_line = str(error).strip().splitlines()[0]
            cause = f"torch cannot use NVIDIA GPU {index} ({first_line})"
            if requested != "auto":
                raise PremovError(
                    f"{cause}. Install a torch that suits it, choose another in trainer.devices, "
                    "or set trainer.accelerator=cpu."
                ) from error
            return "cpu", [Code.GPU_UNUSABLE.note(cause=cause)]
        return "cuda", []
    if requested in ("auto", "gpu") and torch.backends.mps.is_available():
        if requested == "auto" and not _is_float32(network):  # MPS has no float64
            return "cpu", []
        return "mps", []
    return "cpu" if requested == "auto" else requested, []


def _first_gpu(training: TrainerSettings) -> int:
    return _gpu_indices(parse_devices(training.devices))[0]


def _gpu_indices(devices: int | list[int] | None) -> list[int]:
    """Turn a count into indices. Jobs of a sweep that run at once take the GPUs in turn."""
    if isinstance(devices, list):
        return devices
    n_wanted = devices or torch.cuda.device_count() or 1
    n_groups = torch.cuda.device_count() // n_wanted
    first = gpu_slot() % n_groups * n_wanted if n_groups > 1 else 0
    return list(range(first, first + n_wanted))


def _require_gpu(index: int, training: TrainerSettings) -> None:
    if index >= (n_gpus := torch.cuda.device_count()):
        raise PremovError(
            f"trainer.devices={training.devices} needs NVIDIA GPU {index}, counting from 0, and "
            f"torch sees {n_gpus} in all. Change trainer.devices, or set trainer.accelerator=cpu."
        )


def _is_float32(network: nn.Module) -> bool:
    return {weight.dtype for weight in network.parameters()} == {torch.float32}
