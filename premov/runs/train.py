"""``premov train``: load each subject, fit and test each fold, and write the run folder.

Hydra composes ``conf/config.yaml`` and the command line into the ``dataset`` and the ``settings``.
"""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from premov.config.settings import Settings
from premov.datasets.base import Dataset
from premov.datasets.several import as_dataset
from premov.deploy.assembly import bare_decoder, build_decoder
from premov.deploy.decoder import Pipeline, decoder_of
from premov.folds.fold_windows import FoldWindows
from premov.folds.splits import Fold
from premov.folds.tasks import DecodingTask
from premov.folds.windows import FitData
from premov.models.base import FitReport, Model
from premov.models.creation import create_model
from premov.notes import Note
from premov.preprocessing.signals import Signals
from premov.process import restoring_global_state, seed_everything
from premov.runs.fine_tuning import (
    check_no_fine_tuning_keys,
    fine_tuning_failure,
    fine_tuning_settings,
)
from premov.runs.fitting import (
    FoldResult,
    decode_validation,
    load_tasks,
    model_notes,
    needs_validation,
    should_refit,
)
from premov.runs.lifecycle import run_config, with_recipe_as_begun
from premov.runs.scoring import score_folds
from premov.runs.writer import RunWriter, open_run
from premov.storage.run_folder import RunFolder
from premov.training.fit_options import FitOptions

log = logging.getLogger("premov")


@restoring_global_state()
def train(dataset: Dataset | Sequence[Dataset], settings: Settings, out: Path | str) -> RunFolder:
    """Train and test a decoder for each subject, with permutation tests and artefact controls.

    Args:
        dataset: The recordings. A list counts as one dataset that holds all their subjects.
        settings: The model, preprocessing and split, from `configure`.
        out: The run folder to write.

    If the same run has finished in ``out``, it is returned. If it was interrupted, it resumes.
    """
    check_no_fine_tuning_keys(settings)
    dataset, run = as_dataset(dataset), RunFolder(Path(out))
    settings = with_recipe_as_begun(run, settings)

    with open_run(run, run_config(dataset, settings), dataset, settings) as writer:
        if writer is None:  # the run has already finished
            return run
        # For each subject: `dataset.load`, resample, band-pass (by default to the delta band), and
        # split the trials into folds.
        tasks, notes = load_tasks(dataset, settings)
        writer.record_tasks(tasks, notes)
        for task in tasks:
            cross_validate(task, settings, writer)
    return run


def cross_validate(
    task: DecodingTask,
    settings: Settings,
    writer: RunWriter,
    source: Pipeline | None = None,
    tuned: Mapping[Fold, tuple[Signals, Settings]] | None = None,
) -> None:
    """Fit each fold of a task, save the last fold's decoder, and test them all.

    ``premov adapt`` gives a pretrained ``source`` to start from, and ``premov tune`` the ``tuned``
    signals and settings of each fold.
    """
    log.info("Fitting %s to %s", settings.model["name"], task.description)
    fits = []
    for fold in task.folds:
        signals, fold_settings = tuned[fold] if tuned else (task.signals, settings)
        options = writer.fit_options(task, fold, source)
        has_test = len(fold.test) > 0  # a last fold may only train the decoder to deploy
        fits.append(fit_fold(signals, fold, fold_settings, options, score_val=has_test))

    writer.save_decoder(task, fits)  # first, so that an error in testing loses no trained model
    with writer.after_training():
        score_folds(task, fits, settings, writer, source, fit_control_model=fit_fold)


def fit_fold(
    signals: Signals, fold: Fold, settings: Settings, options: FitOptions, score_val: bool = True
) -> FoldResult:
    """Fit a model to a fold's training trials, score it on validation, and refit it on both.

    No test trial is read. Without ``score_val``, a model that needs no validation set is only
    refitted. ``Model.fit`` solves a closed-form model such as mLR exactly, and hands a network to
    `train_network`.
    """
    source = options.source
    pretrained = source.model if source else None
    if pretrained:
        settings = fine_tuning_settings(settings, pretrained, signals, fold)
    # Fit ICA, the EEG's z-scoring and the target scaling on the training and validation trials.
    fold_windows = FoldWindows(signals, fold, settings, source.scaling if source else None)
    model = _new_model(fold_windows)
    notes, refit = model_notes(model, fold_windows), should_refit(model, settings)

    if refit and not (score_val or needs_validation(model, settings, pretrained)):
        train_all = partial(
            train_network, fold_windows, options.for_refit(settings.trainer.max_epochs)
        )
        report = model.fit(fold_windows.fit_data(model, refit=True), train_all, pretrained)
        decoder, _ = build_decoder(fold_windows, model, settings.model, source)
        return FoldResult(
            decoder, fold_windows, (), replace(report, notes=notes + report.notes), refit
        )

    report = model.fit(
        fold_windows.fit_data(model), partial(train_network, fold_windows, options), pretrained
    )
    if pretrained and (failure := fine_tuning_failure(fold_windows, model, pretrained)):
        model, refit = pretrained, False
        notes.append(failure)
    if options.scoring_only and not settings.device.enabled:  # a device's guards change its output
        decoder, rest_detector_notes = bare_decoder(fold_windows, model), list[Note]()
    else:
        decoder, rest_detector_notes = build_decoder(fold_windows, model, settings.model, source)
    val, overlap_notes = decode_validation(decoder, fold_windows)

    if refit:
        model, report = _refit(fold_windows, model, report, options)
        decoder = decoder_of(replace(decoder.parts, model=model))
    notes += overlap_notes + rest_detector_notes + report.notes
    return FoldResult(decoder, fold_windows, val, replace(report, notes=notes), refit)


def _refit(
    fold_windows: FoldWindows, validated: Model, report: FitReport, options: FitOptions
) -> tuple[Model, FitReport]:
    """Fit on the training and validation trials together, for the epochs that were best.

    After a long fit, ``trainer.refit_fraction`` lets a network go on from its weights instead.
    """
    start, epochs = options.source.model if options.source else None, report.best_epochs
    training = fold_windows.settings.trainer
    fraction = training.refit_fraction or 0
    goes_on = validated.is_trainable() and 0 < fraction * training.max_epochs < epochs
    if goes_on:
        start, epochs = validated, math.ceil(fraction * epochs)
    model = _new_model(fold_windows)
    train_all = partial(train_network, fold_windows, options.for_refit(epochs, goes_on))
    refitted = model.fit(fold_windows.fit_data(model, refit=True), train_all, start)
    return model, replace(refitted, curve=report.curve)


def train_network(
    fold_windows: FoldWindows, options: FitOptions, network: Model, data: FitData
) -> FitReport:
    """Train a network with Lightning, or resume an interrupted fit, and keep its best weights."""
    # Imported lazily: Lightning takes seconds, and a closed-form model does not need it.
    from pytorch_lightning import Trainer

    from premov.training.checkpointing import FitCheckpoints
    from premov.training.configuration import (
        configured_module,
        handling_lightning_errors,
        trainer_arguments,
    )
    from premov.training.datamodule import DataModule
    from premov.training.own_module import own_training

    settings = fold_windows.settings
    datamodule = DataModule(None, settings, fold_windows=fold_windows, fit_data=data)
    datamodule.cut_for(network)
    module = configured_module(network, datamodule, options)
    own = own_training(module, settings)  # None, unless the network is the user's LightningModule
    checkpoints = FitCheckpoints(module, own, data, settings, options)

    if not checkpoints.has_finished:
        with handling_lightning_errors():
            trainer = Trainer(**trainer_arguments(datamodule, options, checkpoints))
            trainer.fit(
                own.module if own else module,
                datamodule=datamodule,
                ckpt_path=checkpoints.resume_from(),
            )
        checkpoints.mark_finished()
    return checkpoints.load_best_weights()


def _new_model(fold_windows: FoldWindows) -> Model:
    """Build the model that the ``model`` settings name. A plain network is wrapped as a `Model`."""
    seed_everything(fold_windows.settings.seed)
    return create_model(
        fold_windows.settings.model, fold_windows.shape, fold_windows.settings.ensemble
    )
