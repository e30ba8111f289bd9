"""Fine-tuning: its settings, its from-scratch control, and the test of whether it has helped."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import yaml

from premov.config.presets import configure, preset_names
from premov.config.settings import Settings
from premov.config.typed import plain
from premov.deploy.assembly import bare_decoder
from premov.errors import PremovError
from premov.evaluation.audit.nulls import tracking_null
from premov.evaluation.decoded import Decoded
from premov.evaluation.decoding import decode_trials
from premov.evaluation.statistics import ALPHA
from premov.folds.fold_windows import FoldWindows
from premov.folds.splits import Fold
from premov.models.adapters import is_whitened
from premov.models.base import Model
from premov.notes import Code, Note
from premov.preprocessing.signals import Signals
from premov.resources import CONF
from premov.training.accelerators import accelerated

_FULL_EPOCHS_MINUTES = 4  # with less data than this, fine-tuning gets fewer epochs
_ERROR_TOLERANCE = 1.05  # noise in a few trials can raise a better model's error this much
_N_NULL_DRAWS = 999


def check_no_fine_tuning_keys(settings: Settings) -> None:
    if settings.adapt.freeze or settings.adapt.lr:
        raise PremovError("adapt.freeze and adapt.lr are for premov adapt. Leave them out.")


def fine_tuning_settings(
    settings: Settings, pretrained: Model, signals: Signals, fold: Fold
) -> Settings:
    """Shorten the training to the model's ``fine_tuning_epochs``, unless the user set the epochs.

    An epoch has a minimum number of steps, so little data gets fewer epochs, or it would overfit.
    """
    if not pretrained.fine_tuning_epochs or _is_set(settings, "max_epochs"):
        return settings
    n_samples = sum(len(signals.trials[i].targets) for i in fold.train_val)
    minutes = n_samples / pretrained.shape.sfreq / 60
    fraction = min(minutes / _FULL_EPOCHS_MINUTES, 1)
    epochs = max(round(pretrained.fine_tuning_epochs * fraction**2), 1)
    patience = settings.trainer.patience if _is_set(settings, "patience") else epochs
    return settings.replace({"trainer.max_epochs": epochs, "trainer.patience": patience})


def from_scratch_settings(settings: Settings, source: Model) -> Settings:
    """Return the settings of the control, which is trained as ``premov train`` would train it.

    It gets none of the user's callbacks, since one that freezes layers would leave them random.
    A trainer key that the user has not set gets the value of the model's preset.
    """
    trainer = plain(settings.trainer)
    trainer.pop("callbacks", None)
    for key, value in _control_trainer(settings, source).items():
        if not _is_set(settings, key):
            trainer[key] = value
    return settings.replace({"trainer": trainer, "adapt.lr": None})


def explicit_defaults(settings: Settings, source: Model) -> list[str]:
    """List the keys that the user has set to their default, where that differs from unset."""
    defaults = configure().trainer
    return [
        f"trainer.{key}"
        for key in sorted({"max_epochs", "patience", *_control_trainer(settings, source)})
        if _is_set(settings, key) and getattr(settings.trainer, key) == getattr(defaults, key)
    ]


def _is_set(settings: Settings, trainer_key: str) -> bool:
    is_default = getattr(settings.trainer, trainer_key) == getattr(configure().trainer, trainer_key)
    return f"trainer.{trainer_key}" in settings.overridden or not is_default


def _control_trainer(settings: Settings, source: Model) -> dict[str, Any]:
    """Return the ``trainer`` keys that the model's preset sets, and the source's whitening."""
    whitening = {"whiten": True} if is_whitened(source.members()[0]) else {}
    if (name := settings.model["name"]) not in preset_names("model"):
        return whitening
    own, default = plain(configure(model=name).trainer), plain(configure().trainer)
    if whitening and own["whiten"] and settings.trainer.name == default["name"]:  # trainer=short
        return {key: value for key, value in own.items() if value != default[key]}
    preset = yaml.safe_load((CONF / "model" / f"{name}.yaml").read_text("utf-8"))
    return dict(preset.get("trainer", {})) | whitening


def fine_tuning_failure(windows: FoldWindows, fine_tuned: Model, pretrained: Model) -> Note | None:
    """Return the note that the pretrained network is kept, if fine-tuning has not helped."""
    if any(note.code is Code.NEW_OUTPUT_LAYER for note in pretrained.notes):  # it cannot decode
        return None
    if fine_tuned.is_trainable() and (cause := rejection_reason(windows, fine_tuned, pretrained)):
        subject = windows.signals.trials[0].recording.subject
        return Code.SOURCE_KEPT.note(subject=subject, cause=cause)
    return None


def rejection_reason(windows: FoldWindows, fine_tuned: Model, pretrained: Model) -> str | None:
    """Return why the fine-tuned model is rejected, or None.

    Meaningless labels lower the error too, by teaching a network to predict the mean. So one of
    the two models must also track the labels better than chance. The pretrained model has seen none
    of them, so it is tested on the training and the validation trials together.
    """
    purged, seed = windows.purged(fine_tuned), windows.settings.seed
    signals = windows.signals.with_trials(purged.both)

    def decode(model: Model, positions: Collection[int]) -> Sequence[Decoded]:
        decoder = accelerated(bare_decoder(windows, model), windows.settings.trainer)
        return decode_trials(decoder, signals, positions, windows.scoring_affines)

    after, before = decode(fine_tuned, purged.val), decode(pretrained, purged.val)
    # Early stopping has already chosen the epoch that suits these trials, so it gets no tolerance.
    tolerance = 1 if fine_tuned.stops_early else _ERROR_TOLERANCE
    gain = windows.scaling.gain
    if not _scaled_mse(after, gain) < tolerance * _scaled_mse(before, gain):
        return "adapting raised the error on the validation trials"
    if not (_beats_chance(after, seed) or _beats_chance(decode(pretrained, purged.both), seed)):
        return "with or without adapting, it follows the new labels no better than chance"
    return None


def _scaled_mse(trials: Sequence[Decoded], gain: np.ndarray) -> float:
    errors = np.concatenate([trial.predicted - trial.true for trial in trials])
    return float(np.nanmean((errors / np.where(gain == 0, 1, gain)) ** 2))


def _beats_chance(trials: Sequence[Decoded], seed: int) -> bool:
    """Test whether any target is tracked better than chance, with a Bonferroni correction."""
    rng, n_targets = np.random.default_rng(seed), trials[0].true.shape[1]
    for i in range(n_targets):
        true = [trial.true[:, i] for trial in trials]
        predicted = [trial.predicted[:, i] for trial in trials]
        if tracking_null(true, predicted, 1.0, _N_NULL_DRAWS, rng).p <= ALPHA / n_targets:
            return True
    return False
