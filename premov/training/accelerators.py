"""Where a network is trained."""

import torch
from pytorch_lightning.accelerators import CUDAAccelerator, MPSAccelerator
from torch import nn

from premov.errors import PremovError
from premov.notes import Note


def choose_accelerator(asked: str, network: nn.Module) -> tuple[str, list[Note]]:
    """What the Trainer is given. Lightning counts a card as usable if the driver lists it."""
    if asked in ("auto", "gpu", "cuda") and CUDAAccelerator.is_available():
        try:
            torch.ones(1, device="cuda").sum().item()
        except (RuntimeError, AssertionError) as error:
            cause = f"torch cannot use the NVIDIA card ({str(error).strip().splitlines()[0]})"
            if asked != "auto":
                raise PremovError(
                    f"{cause}. Install a torch that suits it, or set trainer.accelerator=cpu."
                ) from error
            return "cpu", [Note("warning", "trainer.accelerator", f"{cause}, so the CPU was used")]
    in_float64 = any(weight.dtype == torch.float64 for weight in network.parameters())
    if asked == "auto" and in_float64 and MPSAccelerator.is_available():  # which has no float64
        return "cpu", []
    return asked, []


def choose_strategy(asked: str, devices: object, accelerator: str) -> str:
    """Plain DDP runs the whole command again in each process, sweep and all, so it is spawned."""
    if asked == "auto":
        if devices in ("auto", -1):
            several = accelerator != "cpu" and torch.cuda.device_count() > 1
        else:
            several = len(devices) > 1 if isinstance(devices, list | tuple) else devices != 1
        return "ddp_spawn" if several else "auto"
    if asked == "ddp" or asked.startswith("ddp_find_unused"):
        return asked.replace("ddp", "ddp_spawn", 1)
    return asked
