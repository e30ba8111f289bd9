"""What a run tells its user about how a network is about to be trained."""

from collections.abc import Iterator

from torch import nn

from premov.config.presets import preset_trainer
from premov.config.settings import Settings
from premov.folds.windows import FitData
from premov.models.adapters import is_whitened
from premov.models.base import Model
from premov.notes import Code, Note, listing
from premov.training.augmentation import Augmentation
from premov.training.fit_options import FitOptions
from premov.training.module import DecoderModule
from premov.training.optimization import Schedule, unwrapped_name

_SHORTENING_KEYS = (
    "fast_dev_run",
    "overfit_batches",
    "limit_train_batches",
    "max_steps",
    "max_time",
)


def training_notes(
    module: DecoderModule, data: FitData, settings: Settings, options: FitOptions
) -> list[Note]:
    """Note the augmentation, and warn of whatever may not train as the user expects."""
    assert isinstance(module.network, Model)
    extra = settings.trainer.extra
    notes = [
        Code.TRAINING_CUT_SHORT.note(key=key)
        for key in _SHORTENING_KEYS
        if extra.get(key) not in (None, -1) and extra[key] is not False
    ]
    if is_whitened(module.network):
        notes.append(Code.WHITENED.note())
    elif settings.trainer.whiten:
        notes.append(Code.NOT_WHITENED.note())
    if options.epochs and settings.trainer.refit_fraction:
        notes.append(Code.REFIT_START.note(start="the best" if options.goes_on else "the initial"))
    if transforms := Augmentation(module.network.shape, data).descriptions:
        notes.append(Code.AUGMENTATION.note(transforms=", ".join(transforms)))
    if layers := list(_learning_in_eval_mode(module, "")):
        notes.append(Code.EVAL_MODE.note(layers=listing(layers, 6)))
    if isinstance(module.make_scheduler, Schedule) and not options.epochs:  # a refit says no more
        notes += module.make_scheduler.notes()
    for key in ("lr", "weight_decay"):
        value = getattr(settings.trainer, key)
        is_overruled = settings.optimizer.get(key) not in (None, value)
        if is_overruled and value != getattr(preset_trainer(settings), key):
            notes.append(Code.KEY_OVERRULED.note(key=f"trainer.{key}", other=f"optimizer.{key}"))
    return notes


def _learning_in_eval_mode(layer: nn.Module, name: str) -> Iterator[str]:
    """Yield the names of the outermost layers that are in eval mode, and not frozen."""
    if layer.training:
        for child_name, child in layer.named_children():
            yield from _learning_in_eval_mode(child, f"{name}.{child_name}".lstrip("."))
    elif any(weight.requires_grad for weight in layer.parameters()):
        yield unwrapped_name(name)
