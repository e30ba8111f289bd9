"""The checks and decisions around a fit in `premov.runs.train`, and the result of a fit."""

import logging
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

from premov import compat
from premov.config.settings import Settings
from premov.datasets.base import Dataset
from premov.deploy.decoder import Decoder
from premov.errors import PremovError
from premov.evaluation.decoded import Decoded
from premov.evaluation.decoding import decode_trials, with_spread
from premov.folds.fold_windows import FoldWindows, model_shape
from premov.folds.loading import is_classification
from premov.folds.tasks import DecodingTask, make_tasks
from premov.models.base import FitReport, Model
from premov.models.creation import create_model, is_classifier
from premov.notes import Code, Note, listing
from premov.preprocessing.signals import Layout, Signals
from premov.storage.run_folder import PREDICTION_FLAGS, PREDICTION_KEYS
from premov.training.accelerators import accelerated

log = logging.getLogger("premov")


@dataclass(frozen=True, eq=False)
class FoldResult:
    """One fold's decoder. ``val`` was decoded before any refit, so it is held out."""

    decoder: Decoder
    windows: FoldWindows
    val: tuple[Decoded, ...]
    report: FitReport
    is_refitted: bool

    def decode(self, positions: Collection[int]) -> tuple[Decoded, ...]:
        """Decode the trials at these indices of the task, with an ensemble's spread."""
        decode = partial(
            _decode, windows=self.windows, signals=self.windows.signals, positions=positions
        )
        return with_spread(self.decoder, decode)


def will_classify(dataset: Dataset, settings: Settings) -> bool:
    return is_classifier(settings.model, is_classification(dataset, settings))


def load_tasks(
    dataset: Dataset, settings: Settings, may_classify: bool = True
) -> tuple[list[DecodingTask], list[tuple[str, Note]]]:
    """Load every subject and check that the model suits the data, before anything is trained."""
    classifier = will_classify(dataset, settings) if may_classify else is_classifier(settings.model)
    if settings.classify.enabled not in (None, classifier):
        raise PremovError(
            "classify.enabled is for window networks, such as eegnet. Set it to null."
        )
    tasks, notes = make_tasks(dataset, dataset.chosen_subjects(), settings, classifier)
    for task in tasks:
        if not classifier:
            _check_targets(task, tasks[0].signals.layout, settings)
        channels = settings.preprocess.channels or task.signals.layout.eeg
        shape = model_shape(task.signals, channels, settings.preprocess, settings.window)
        model = create_model(settings.model, shape)
        if (settings.adapt.freeze or settings.adapt.lr) and not model.is_trainable():
            raise PremovError(
                f"{settings.model['name']} is solved exactly, with no layers to freeze and no "
                "learning rate. Leave out adapt.freeze and adapt.lr, which are for networks."
            )
    warning = compat.trainer_name_warning(settings.trainer.name, settings.trainer.use_model_recipe)
    if warning and model.is_trainable():
        log.warning(warning)
    is_augmented = settings.augment and settings.augment.get("name") != "none"
    if is_augmented and not model.is_trainable():
        log.warning(
            "%s is solved exactly, so the augment keys have no effect on it.",
            settings.model["name"],
        )
    return tasks, notes


def _check_targets(task: DecodingTask, first: Layout, settings: Settings) -> None:
    """Refuse targets that one predictions.csv cannot hold."""
    targets, units = task.signals.layout.targets, task.signals.layout.units
    columns = [*PREDICTION_KEYS, *targets, *(f"{name}_pred" for name in targets)]
    if settings.include_rest or settings.device.enabled:
        columns += PREDICTION_FLAGS
    if settings.ensemble > 1:
        columns += [f"{name}_spread" for name in targets]
    if len(set(columns)) < len(columns):
        raise PremovError(f"Rename the targets {targets}: two columns would clash.")
    if (targets, units) != (first.targets, first.units):
        raise PremovError(
            f"Subject {task.subject} has other targets or units than the first: "
            f"{targets} in {units}. Train them in separate runs."
        )


def should_refit(model: Model, settings: Settings) -> bool:
    """Return whether to refit on the training and validation trials together."""
    if settings.refit is not None:
        return settings.refit
    return model.refit and (settings.trainer.use_model_recipe or not model.is_trainable())


def needs_validation(model: Model, settings: Settings, pretrained: Model | None) -> bool:
    """Return whether validation decides the epochs, a fine-tuning or a device's thresholds."""
    if settings.device.enabled:
        return True
    may_stop = model.stops_early or settings.trainer.patience < settings.trainer.max_epochs
    return model.is_trainable() and (may_stop or pretrained is not None)


def decode_validation(
    decoder: Decoder, windows: FoldWindows
) -> tuple[tuple[Decoded, ...], list[Note]]:
    """Decode the validation trials, and return them with the notes on the samples purged."""
    purged = windows.purged(decoder.parts.model)
    signals = windows.signals.with_trials(purged.val)
    return _decode(decoder, windows, signals, purged.val), purged.notes


def model_notes(model: Model, windows: FoldWindows) -> list[Note]:
    """Collect the notes on a fold's preprocessing, its model, and how they suit each other."""
    settings = windows.settings
    notes = [*windows.notes, *model.notes, *band_warnings(model, settings, windows.filters.sfreq)]
    if model.has_whitening and settings.preprocess.align != "none":
        notes.append(Code.ALIGNMENT_HURTS.note(model=str(settings.model["name"])))
    return notes


def band_warnings(model: Model, settings: Settings, sfreq: float) -> list[Note]:
    """Warn if the filters pass less than half of a band that the model reads."""
    recipe = settings.preprocess
    low = max(recipe.highpass_hz or 0, recipe.band_hz[0] or 0)
    high = min(edge for edge in (recipe.lowpass_hz, recipe.band_hz[1], sfreq / 2) if edge)
    lost = []
    for band_low, band_high in model.bands_hz:
        passed_hz = min(band_high, high) - max(band_low, low)
        if passed_hz < (band_high - band_low) / 2:
            lost.append(f"{band_low:g}-{band_high:g}")
    if not lost:
        return []
    name = str(settings.model["name"])
    return [Code.BAND_FILTERED_OUT.note(model=name, bands=listing(lost), low_hz=low, high_hz=high)]


def _decode(
    decoder: Decoder, windows: FoldWindows, signals: Signals, positions: Collection[int]
) -> tuple[Decoded, ...]:
    decoder = accelerated(decoder, windows.settings.trainer)
    return decode_trials(decoder, signals, positions, windows.scoring_affines)
