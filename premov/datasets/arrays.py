"""Recordings from NumPy arrays, whose rate, names and units the caller must state."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import mne
import numpy as np
from numpy.typing import ArrayLike

from premov.config.typed import keywords, require, validated
from premov.datasets.joining.epochs import epoch_recordings
from premov.datasets.joining.paradigm import Paradigm
from premov.errors import PremovError
from premov.limits import check_rate
from premov.readers.acquisition import Acquisition
from premov.recording import VOLTS, Recording, Trial


def from_arrays(
    eeg: ArrayLike,
    targets: Mapping[str, ArrayLike] | None = None,
    *,
    sfreq: float,
    channels: Sequence[str],
    eeg_unit: str | None = None,
    target_units: str | Mapping[str, str] | None = None,
    trials_s: ArrayLike | None = None,
    labels: Sequence[object] | None = None,
    tmin: float = 0.0,
    subject: str = "1",
    run: str = "1",
    **keys: Any,
) -> list[Recording]:
    """Make one run's recordings from a copy of the arrays: one if continuous, or one per epoch.

    Args:
        eeg: Continuous [channels, samples], or epoched [epochs, channels, samples].
        targets: Each target's values by its name, [samples] or [epochs, samples], on the EEG's
            samples. NaN marks an unknown value.
        sfreq: The sampling rate in Hz.
        channels: The names of the EEG's channels.
        eeg_unit: ``"V"``, ``"mV"`` or ``"uV"``. It must be given.
        target_units: The targets' unit, such as ``"cm"``, or each one's by its name. It must be
            given with ``targets``, and is ``""`` for a target that has none.
        trials_s: For continuous EEG, each trial's start and stop [trials, 2] in seconds. Without
            them, training cuts the recording into blocks.
        labels: The condition or class of each trial or epoch.
        tmin: The time of the first sample in seconds. An epoch is scored from time 0.
        subject: The subject's name.
        run: The run's name, which is unique within the subject.
        **keys: ``max_gap_s``, ``checks`` and ``repair``, and for epochs ``epoch_s`` and
            ``classes``, as for `from_raw`.
    """
    sfreq, tmin = validated(sfreq, float, "sfreq"), validated(tmin, float, "tmin")
    check_rate("The EEG", sfreq)
    volts = VOLTS.get(str(eeg_unit).casefold())
    if volts is None:
        raise PremovError(f'eeg_unit is {eeg_unit}, and is never guessed. Give "V", "mV" or "uV".')
    signals = volts * _numbers(eeg, "eeg")
    if signals.ndim not in (2, 3) or signals.shape[-2] != len(channels) or not signals.size:
        raise PremovError(
            f"eeg has the shape {list(signals.shape)}. With {len(channels)} channels named, give "
            f"[{len(channels)}, samples] or [epochs, {len(channels)}, samples]."
        )
    rows = _target_rows({} if targets is None else targets, signals[..., 0, :].shape)
    units = _units(target_units, list(rows))
    names = [*map(str, channels), *rows]
    if len(set(names)) < len(names):
        raise PremovError("Two of the channels and targets share a name. Give each its own.")
    info = mne.create_info(names, sfreq, ["eeg"] * len(channels) + ["misc"] * len(rows))
    data = np.concatenate([signals, *(row[..., None, :] for row in rows.values())], -2)
    keys, subject, run = keys | {"targets": list(rows)}, str(subject), str(run)

    if data.ndim == 3:
        require(trials_s is None, "trials_s", "given", "None, as each epoch is a trial")
        classes = _labels(labels, len(data))
        return epoch_recordings(
            data, info, tmin, classes, units=units, subject=subject, run=run, keys=keys
        )
    for key in keys.keys() & {"trials", "classes", "epoch_s", "cues", "label_column"}:
        raise PremovError(f"An array has no events for {key}. Give trials_s and labels.")
    acquisition = Acquisition(mne.io.RawArray(data, info, verbose="error"), run, units, subject)
    (recording,) = Paradigm(**keywords(Paradigm, keys, "")).assemble([acquisition], split=False)
    spans_s = _spans(trials_s, tmin, tmin + recording.duration_s)
    labelled = zip(spans_s, _labels(labels, len(spans_s)), strict=True)
    trials = [Trial(i, start, stop, label) for i, ((start, stop), label) in enumerate(labelled, 1)]
    return [replace(recording, trials=tuple(trials), start_s=tmin)]


def _numbers(values: ArrayLike, key: str) -> np.ndarray:
    """Convert to float64, with NaN where a masked array is masked."""
    try:
        if not np.iscomplexobj(values):
            return np.ma.asarray(values, float).filled(np.nan)
    except (TypeError, ValueError):
        pass
    raise PremovError(f"{key} is not an array of real numbers. Give one, with rows of one length.")


def _target_rows(targets: Mapping[str, ArrayLike], shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    if not hasattr(targets, "items"):  # a DataFrame will do
        raise PremovError('The targets need names. Give a dict, such as {"x": x, "y": y}.')
    rows = {str(name): _numbers(values, f"Target {name}") for name, values in targets.items()}
    for name, values in rows.items():
        if values.shape != shape:
            raise PremovError(
                f"Target {name} has the shape {list(values.shape)}, and the EEG calls for "
                f"{list(shape)}. Give one value for each EEG sample."
            )
    return rows


def _units(
    stated: str | Mapping[str, str] | None, names: list[str]
) -> dict[str, tuple[str, float]]:
    """Return each target's unit, as `Acquisition` holds it."""
    units = dict.fromkeys(names, stated) if isinstance(stated, str) else stated or {}
    if not isinstance(units, Mapping) or set(units) != set(names):
        raise PremovError(
            f'target_units is {stated}, and is never guessed. Give one unit, such as "cm", or a '
            f"dict with one for each of {names}."
        )
    return {name: (str(unit), 1.0) for name, unit in units.items()}


def _spans(trials_s: ArrayLike | None, first_s: float, last_s: float) -> list[list[float]]:
    if trials_s is None:
        return []
    spans_s = _numbers(trials_s, "trials_s")
    is_ordered = (np.diff(np.r_[first_s, spans_s.ravel(), last_s]) >= -1e-9).all()
    if spans_s.shape[1:] != (2,) or not is_ordered or not (np.diff(spans_s) > 0).all():
        raise PremovError(
            "trials_s must hold a start and a later stop for each trial, in order and with no "
            f"overlap. Give them in seconds, from {first_s:g} to {last_s:g}."
        )
    return list(spans_s.tolist())


def _labels(labels: Sequence[object] | None, n_trials: int) -> list[str | None]:
    if labels is None:
        return [None] * n_trials
    if len(labels) != n_trials:
        raise PremovError(f"There are {len(labels)} labels for {n_trials} trials. Give one each.")
    return [None if label is None else str(label) for label in labels]
