"""Where a network is trained and scored."""

import copy
from dataclasses import replace

import torch
from torch import nn

from premov.config.settings import Training
from premov.deploy.decoder import Decoder, decoder_of
from premov.errors import PremovError
from premov.notes import Note


def choose_accelerator(asked: str, network: nn.Module) -> tuple[str, list[Note]]:
    """What the Trainer is given. Lightning counts a card as usable if the driver lists it."""
    if asked in ("auto", "gpu", "cuda") and torch.cuda.device_count():
        try:
            torch.ones(1, device="cuda").sum().item()
        except (RuntimeError, AssertionError) as error:
            cause = f"torch cannot use the NVIDIA card ({str(error).strip().splitlines()[0]})"
            if asked != "auto":
                raise PremovError(
                    f"{cause}. Install a torch that suits it, or set trainer.accelerator=cpu."
                ) from error
            return "cpu", [Note("warning", "trainer.accelerator", f"{cause}, so the CPU was used")]
        return "cuda", []
    if asked in ("auto", "gpu") and torch.backends.mps.is_available():  # which has no float64
        return "cpu" if asked == "auto" and not _is_float32(network) else "mps", []
    return asked, []


def accelerated(decoder: Decoder, options: Training) -> Decoder:
    """For scoring: the decoder, with its network on the accelerator. Its filters need float64.

    A model that was solved exactly is fast enough where it is.
    """
    model = decoder.parts.model
    kind = choose_accelerator(options.accelerator, model)[0] if _is_float32(model) else "cpu"
    if kind not in ("cuda", "mps"):
        return decoder
    card = options.devices[0] if isinstance(options.devices, list | tuple) else 0
    return decoder_of(replace(decoder.parts, model=copy.deepcopy(model).to(f"{kind}:{card}")))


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


def _is_float32(network: nn.Module) -> bool:
    return {weight.dtype for weight in network.parameters()} == {torch.float32}
