"""Make a `Decoder` of a module that was trained in the user's own script."""

import logging
from dataclasses import replace
from typing import Any

from torch import nn

from premov.config.classes import with_class_names
from premov.config.typed import plain
from premov.deploy.assembly import build_decoder
from premov.deploy.decoder import Decoder
from premov.errors import PremovError
from premov.folds.fold_windows import FoldWindows
from premov.folds.windows import Shape
from premov.models.adapters import as_model
from premov.models.network_checks import detached_copy
from premov.notes import Code, Note
from premov.training.module import DecoderModule

log = logging.getLogger("premov")
_SIZES = ("n_chans", "n_times", "n_outputs", "sfreq")  # which the data gives


def script_decoder(module: nn.Module, windows: FoldWindows) -> tuple[Decoder, list[Note]]:
    """Wrap a copy of the network, which is the module itself if that has its own ``forward``."""
    network = _deployed(module, windows.shape)
    model = as_model(detached_copy(network).cpu().float(), windows.shape)
    decoder, notes = build_decoder(windows, model, _model_options(network, windows.settings.model))
    if not windows.signals.has_targets:
        codes = (Code.PRETRAINED_ONLY, *decoder.parts.warning_codes)
        decoder = Decoder(replace(decoder.parts, warning_codes=codes))
    return decoder, notes


def _deployed(module: nn.Module, shape: Shape) -> nn.Module:
    """Return a `DecoderModule`'s network, unless it has a ``forward`` of its own that decodes."""
    if not isinstance(module, DecoderModule):
        return module
    if type(module).forward is not DecoderModule.forward:
        try:
            as_model(detached_copy(module), shape)
        except (PremovError, TypeError, RuntimeError) as error:
            log.warning("The decoder has the network, and not the module's forward: %s", error)
        else:
            return module
    return module.network


def _model_options(network: nn.Module, configured: dict[str, Any]) -> dict[str, Any]:
    """Return the ``model`` settings that should rebuild the network. `premov.adapt` checks them."""
    if options := getattr(network, "model_options", None):  # from `build_model`
        return dict(options)
    cls = type(network)
    path = with_class_names(cls)
    if with_class_names(configured.get("module")) == path:
        return configured
    is_configured = with_class_names(configured.get("_target_")) == path
    hyperparameters = plain(getattr(network, "hparams", {}))
    saved = {k: v for k, v in hyperparameters.items() if k not in _SIZES and _is_plain(v)}
    return (configured if is_configured else {"name": cls.__name__, "_target_": cls}) | saved


def _is_plain(value: Any) -> bool:
    """Return whether a config and a checkpoint can hold the value."""
    if isinstance(value, dict | list):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return value is None or type(value) in (bool, int, float, str)
