"""What train, tune, evaluate and adapt all do around their own work."""

import logging
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from premov.config.classes import with_class_names
from premov.config.instantiation import network_code, own_classes
from premov.config.settings import Settings
from premov.config.typed import plain
from premov.datasets.base import Dataset
from premov.deploy.checkpoint import load_decoder
from premov.deploy.decoder import Decoder
from premov.folds.data_hashes import subject_hash
from premov.folds.loading import data_config
from premov.memory import memory_errors
from premov.models.base import Model
from premov.preprocessing.signals import Signals
from premov.reporting.methods import methods_paragraph
from premov.runs.cores import thread_limit
from premov.runs.lifecycle import claim, naming_stored_decoders, versions, working_dir
from premov.runs.source_history import source_data
from premov.storage.files import require_writable, write_text
from premov.storage.run_folder import Manifest, RunFolder
from premov.training.tracking import Tracker, tracking

log = logging.getLogger("premov")


def run_config(dataset: Dataset, settings: Settings) -> dict[str, Any]:
    """``data_files`` and ``network_code`` are hashes, by which a change in either is noticed."""
    keys, subjects = data_config(dataset), dataset.chosen_subjects()
    hashes = {str(s): subject_hash(dataset, s, remember=settings.cache) for s in subjects}
    code = {"network_code": found} if (found := network_code(settings.model)) else {}
    return dict(with_class_names({"data": keys, "data_files": hashes, **code, **plain(settings)}))


@memory_errors()
def fill_run(
    run: RunFolder,
    config: Mapping[str, Any],
    dataset: Dataset,
    settings: Settings,
    write_results: Callable[[Tracker], Manifest],
    wait: bool = False,
) -> RunFolder:
    """Claim the folder, have the results written, add the report, and mark the run finished.

    With ``wait``, another process that holds the folder is waited for.
    """
    with claim(run, config, dataset, wait=wait) as unfinished:
        if not unfinished:
            if own := own_classes(settings.model):  # whose code may have changed in another file
                for checkpoint in run.checkpoints:
                    load_decoder(checkpoint, own)
            log.info("%s has already finished.", run.path)
            return run
        trains = "source" not in config  # evaluate and explain store no new decoder
        if settings.checkpoint_dir and trains:
            require_writable(settings.checkpoint_dir, "Choose another checkpoint_dir, or null.")
        with tracking(settings.logger, run, config) as tracker, thread_limit(settings.threads):
            manifest = replace(write_results(tracker), working_dir=working_dir(run))
            if source := config.get("source") or config.get("adapted_from"):
                manifest = replace(manifest, source_data=source_data(source["name"]))
            run.write_manifest(manifest)
            if run.has_scores:
                with naming_stored_decoders(run) if trains else nullcontext():
                    _write_report(run, settings)
        run.write_manifest(replace(manifest, status="finished", files=run.digests()))
    return run


def _write_report(run: RunFolder, settings: Settings) -> None:
    write_text(run.path / "methods.txt", methods_paragraph(run) + "\n")
    if settings.report:
        from premov.reporting.report import write_run_report

        write_run_report(run)


def describe_run(decoder: Decoder, scored: Sequence[Signals], refitted: bool = False) -> Manifest:
    model = decoder.parts.model
    classes = list(dict.fromkeys(name for signals in scored for name in signals.classes))
    pieces = {  # a trial may serve several classifiers
        (t.recording.subject, t.recording.name, t.number): "block" if t.is_block else "trial"
        for signals in scored
        for t in signals.trials
    }
    return Manifest(
        "running",
        simulated=any(signals.simulated for signals in scored),
        targets=[] if classes else decoder.targets,
        units=[] if classes else decoder.units,
        classes=classes,
        channels=list(decoder.parts.spatial.channels),
        sfreq=decoder.output_sfreq,
        lookahead_ms=round(1000 * decoder.lookahead_s, 3),
        versions=versions(),
        reads=_reads(model),
        refitted=refitted,
        on_crops=model.crop > 1,
        cues=all(signals.cues for signals in scored),
        raw_sfreq=min(signals.layout.raw_sfreq for signals in scored),
        pieces=dict(Counter(pieces.values())),
    )


def _reads(model: Model) -> str:
    """Nothing, if it reads just ``window.lag_ms``."""
    if model.reads or model.context <= model.shape.n_times:
        return model.reads
    span_ms, lag_ms = (
        1000 * (n - 1) / model.shape.sfreq for n in (model.context, model.shape.n_times)
    )
    return f"{span_ms:.0f} ms of EEG in all, through a window of {lag_ms:.0f} ms"
