"""What is special about a network that starts from a source."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import yaml

from premov.config.presets import configure, preset_names
from premov.config.settings import Settings
from premov.config.sources import CONF
from premov.config.typed import plain
from premov.deploy.assembly import bare_decoder
from premov.evaluation.audit.shifts import tracking_null
from premov.evaluation.decoding import decode_trials
from premov.evaluation.folds import Decoded
from premov.evaluation.statistics import ALPHA
from premov.folds.fold_windows import FoldWindows
from premov.models.base import Model
from premov.preprocessing.signals import PreparedTrial
from premov.training.accelerators import accelerated

_ENOUGH_MINUTES = 4
_BY_CHANCE = 1.05  # a few validation trials can raise the error of a better decoder by this much


def with_source(
    settings: Settings, source: Model, trials: Sequence[PreparedTrial]
) -> dict[str, Any]:
    """The keys that change for a fit to these trials that starts from a source.

    An epoch has a least number of steps, so a minute of data gets fewer, or it is learned by heart.
    """
    keys: dict[str, Any] = {}
    if lr := settings.adapt.lr:
        keys |= {"trainer.lr": lr, "optimizer.lr": lr}
    if source.adapting_epochs and settings.trainer.max_epochs == configure().trainer.max_epochs:
        minutes = sum(len(trial.targets) for trial in trials) / source.shape.sfreq / 60
        epochs = max(round(source.adapting_epochs * min(minutes / _ENOUGH_MINUTES, 1) ** 2), 1)
        keys |= dict.fromkeys(("trainer.max_epochs", "trainer.patience"), epochs)
    return keys


def without_source(settings: Settings) -> dict[str, Any]:
    """The keys that change for the control, which is trained as ``premov train`` would.

    It gets none of the user's callbacks, since one that freezes layers would leave them random.
    Where the user has left a trainer key alone, it gets the value of its model's preset.
    """
    trainer, usual, name = (
        plain(settings.trainer),
        plain(configure().trainer),
        settings.model["name"],
    )
    trainer.pop("callbacks", None)
    if name in preset_names("model"):
        own = yaml.safe_load((CONF / "model" / f"{name}.yaml").read_text("utf-8")).get(
            "trainer", {}
        )
        trainer |= {key: value for key, value in own.items() if trainer[key] == usual[key]}
    return {"trainer": trainer}


def why_source_stays(windows: FoldWindows, adapted: Model, source: Model) -> str:
    """Nothing, if the new labels have helped.

    Labels that mean nothing lower the error too, by teaching a network to give the mean. So one of
    the two must also follow the labels better than chance. The source has seen none of them, and
    can show that on all.
    """
    guarded, seed = windows.guarded(adapted), windows.settings.seed
    signals = windows.signals.with_trials(guarded.both)

    def decode(model: Model, positions: Collection[int]) -> Sequence[Decoded]:
        decoder = accelerated(bare_decoder(windows, model), windows.settings.trainer)
        return decode_trials(decoder, signals, positions, windows.scoring_affines)

    after, before = decode(adapted, guarded.val), decode(source, guarded.val)
    allowance = 1 if adapted.stops_early else _BY_CHANCE  # or those trials have chosen its epoch
    if not _error(after, windows.scaling.gain) < allowance * _error(before, windows.scaling.gain):
        return "adapting raised the error on the validation trials"
    if not (_follows(after, seed) or _follows(decode(source, guarded.both), seed)):
        return "with or without adapting, it follows the new labels no better than chance"
    return ""


def _error(trials: Sequence[Decoded], gain: np.ndarray) -> float:
    errors = np.concatenate([trial.predicted - trial.true for trial in trials])
    return float(np.nanmean((errors / np.where(gain == 0, 1, gain)) ** 2))


def _follows(trials: Sequence[Decoded], seed: int) -> bool:
    rng, n_targets = np.random.default_rng(seed), trials[0].true.shape[1]
    for i in range(n_targets):
        true, predicted = [t.true[:, i] for t in trials], [t.predicted[:, i] for t in trials]
        if tracking_null(true, predicted, 1.0, 999, rng).p <= ALPHA / n_targets:
            return True
    return False
