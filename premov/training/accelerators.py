"""Choose the accelerator and the strategy with which a network is trained and scored."""

import copy
from dataclasses import dataclass, replace

import torch
from torch import nn

from premov.config.settings import TrainerSettings
from premov.deploy.decoder import Decoder, decoder_of
from premov.errors import PremovError
from premov.notes import Code, Note


@dataclass(frozen=True)
class Hardware:
    """The Trainer's arguments of these names, and the warnings about their choice."""

    accelerator: str
    devices: int | str | list[int]
    strategy: str
    notes: list[Note]


def choose_hardware(training: TrainerSettings, network: nn.Module) -> Hardware:
    accelerator, notes = choose_accelerator(training.accelerator, network)
    devices = list(training.devices) if isinstance(training.devices, tuple) else training.devices
    strategy = choose_strategy(training.strategy, devices, accelerator)
    return Hardware(accelerator, devices, strategy, notes)


def choose_accelerator(requested: str, network: nn.Module) -> tuple[str, list[Note]]:
    """Return the Trainer's ``accelerator``, and a warning if it falls back to the CPU.

    Lightning takes any GPU that the driver lists as usable, so a small operation tests it first.
    """
    if requested in ("auto", "gpu", "cuda") and torch.cuda.device_count():
        try:
            torch.ones(1, device="cuda").sum().item()
        except (RuntimeError, AssertionError) as error:
            first_line = str(error).strip().splitlines()[0]
            cause = f"torch cannot use the NVIDIA GPU ({first_line})"
            if requested != "auto":
                raise PremovError(
                    f"{cause}. Install a torch that suits it, or set trainer.accelerator=cpu."
                ) from error
            return "cpu", [Code.GPU_UNUSABLE.note(cause=cause)]
        return "cuda", []
    if requested in ("auto", "gpu") and torch.backends.mps.is_available():
        if requested == "auto" and not _is_float32(network):  # MPS has no float64
            return "cpu", []
        return "mps", []
    return requested, []


def accelerated(decoder: Decoder, training: TrainerSettings) -> Decoder:
    """Return the decoder with a copy of its network on the accelerator, for scoring.

    The filters need float64, and stay on the CPU. So does a closed-form model, which is fast there.
    """
    model = decoder.parts.model
    if not _is_float32(model):
        return decoder
    accelerator, _ = choose_accelerator(training.accelerator, model)
    if accelerator not in ("cuda", "mps"):
        return decoder
    index = training.devices[0] if isinstance(training.devices, list | tuple) else 0
    moved = copy.deepcopy(model).to(f"{accelerator}:{index}")
    return decoder_of(replace(decoder.parts, model=moved))


def choose_strategy(requested: str, devices: object, accelerator: str) -> str:
    """Return the Trainer's ``strategy``, with ``ddp_spawn`` in place of DDP.

    Plain DDP would relaunch the whole command in each process, including a sweep.
    """
    if requested == "auto":
        if devices in ("auto", -1):
            has_several = accelerator != "cpu" and torch.cuda.device_count() > 1
        elif isinstance(devices, list | tuple):
            has_several = len(devices) > 1
        else:
            has_several = devices != 1
        return "ddp_spawn" if has_several else "auto"
    if requested == "ddp" or requested.startswith("ddp_find_unused"):
        return requested.replace("ddp", "ddp_spawn", 1)
    return requested


def _is_float32(network: nn.Module) -> bool:
    return {weight.dtype for weight in network.parameters()} == {torch.float32}
