"""A decoder as the start of `premov.adapt`: storing it, and rebuilding its network."""

import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from premov.deploy.checkpoint import save_checkpoint
from premov.deploy.decoder import Decoder, Pipeline
from premov.errors import PremovError
from premov.models.creation import create_model
from premov.notes import Code, listing
from premov.preprocessing.signals import Layout
from premov.process import restoring_global_state
from premov.storage.files import refuse_to_overwrite

_TOLERANCE = 1e-3  # of the output's size


def save_decoder(decoder: Decoder, out: Path | str, force: bool = False) -> None:
    """Write a decoder as a checkpoint, which `load_decoder` and `adapt` open.

    Args:
        decoder: The decoder, as from ``data.decoder(module)``.
        out: The file to write, such as ``pretrained.ckpt``.
        force: Whether to replace a file that exists.
    """
    if not isinstance(decoder, Decoder):
        raise PremovError(
            f"save_decoder takes a Decoder, not a {type(decoder).__name__}. Get one from "
            "data.decoder(module)."
        )
    refuse_to_overwrite(Path(out), force)
    require_rebuildable(decoder.parts)
    save_checkpoint(copy.deepcopy(decoder).cpu(), Path(out))


def is_pretrained_only(parts: Pipeline) -> bool:
    """Return whether it was trained without targets, so that its output means nothing."""
    return Code.PRETRAINED_ONLY in parts.warning_codes


def refuse_pretrained_only(decoder: object) -> None:
    if isinstance(decoder, Decoder) and is_pretrained_only(decoder.parts):
        raise PremovError(str(Code.PRETRAINED_ONLY.note()))


@restoring_global_state()
@torch.no_grad()
def require_rebuildable(parts: Pipeline) -> None:
    """Refuse a network unless its ``options`` and its weights make one with the same output."""
    model = copy.deepcopy(parts.model).cpu().eval()
    torch.manual_seed(0)
    x = torch.randn(3, model.shape.n_chans, model.receptive_field + 7)
    cause = "it then gives another output"
    try:
        rebuilt = create_model(parts.options, model.shape, len(model.members())).eval()
        rebuilt.load_state_dict(model.state_dict())
        outputs = []
        for network in (model, rebuilt):
            torch.manual_seed(0)
            outputs.append(network(x))
        if outputs[1].allclose(outputs[0], 0, _TOLERANCE * float(outputs[0].abs().max())):
            return
    except PremovError as error:
        cause = str(error).partition("\n")[0]
    except RuntimeError:
        cause = "its layers then do not fit the weights"
    raise PremovError(
        f"{parts.options['name']} cannot be rebuilt from its class ({cause}). Give the class the "
        "arguments n_chans and n_outputs, and put any others in the DataModule's settings: "
        'configure(model=Net).replace({"model.width": 16}). A LightningModule may call '
        "save_hyperparameters() instead."
    )


def with_output_layer(parts: Pipeline, layout: Layout, seed: int) -> Pipeline:
    """Build the network for these targets, and load every pretrained weight whose shape fits.

    The gain stays 0, so that the targets' scaling is fitted to the new data.
    """
    torch.manual_seed(seed)
    model = create_model(parts.options, replace(parts.model.shape, targets=layout.targets))
    shapes = {name: getattr(w, "shape", None) for name, w in model.state_dict().items()}
    fitting = {
        name: weight
        for name, weight in parts.model.state_dict().items()
        if name in shapes and shapes[name] == getattr(weight, "shape", None)
    }
    new = model.load_state_dict(fitting, strict=False).missing_keys
    names = [name.removeprefix("network.") for name in new]
    model.notes = [Code.NEW_OUTPUT_LAYER.note(weights=listing(names, 6) if names else "none")]
    model.fine_tuning_epochs = 0  # a new layer needs a whole training
    zeros = np.zeros(len(layout.targets))
    return replace(parts, model=model, units=layout.units, gain=zeros, origin=zeros)
