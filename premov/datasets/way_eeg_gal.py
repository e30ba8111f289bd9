"""WAY-EEG-GAL's grasp-and-lift trials, as Recordings.

``HS_P<subject>_S<series>.mat`` holds one continuous series: 32 channels of EEG and the kinematics,
at 500 Hz. ``P<subject>_AllLifts.mat`` holds the event times of that subject's lifts.
Luciw, Jarocka and Edin 2014, Scientific Data 1:140047, CC BY 4.0.
"""

import contextlib
import re
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import mne
import numpy as np

from premov.config.typed import require
from premov.datasets.base import Dataset
from premov.datasets.way_eeg_gal_lifts import with_lifts
from premov.errors import PremovError
from premov.readers.folders import find_files, natural_order
from premov.readers.matlab import MatFile, read_struct
from premov.recording import Recording, Targets

SERIES = re.compile(r"HS_(P\d+)_S(\d+)\.mat")
_LIFTS = re.compile(r"P\d+_AllLifts\.mat")
KAGGLE_FILE = re.compile(r"subj\d+_series\d+_(data|events)\.csv")
_KAGGLE_ZIP = "grasp-and-lift-eeg-detection.zip"  # the whole download, which holds further zips
KAGGLE_NOTE = (
    "Kaggle's CSV files of WAY-EEG-GAL hold the EEG and six events, but no hand position. That is "
    "in the authors' MATLAB files on figshare. Download them with: premov fetch way_eeg_gal"
)
SIMULATED_TAG = "simulated by premov"
SFREQ = 500
_VOLTS_PER_UNIT = 1e-7  # the EEG is stored in units of 0.1 µV
_WRIST_COLUMNS = ("Px4", "Py4", "Pz4")  # position sensor 4

Location = tuple[Path, str]  # a file, and the member's name if that file is a zip


@dataclass(frozen=True, kw_only=True)
class WayEegGal(Dataset):
    """``root`` holds the files flat, in ``P<n>`` folders, or still zipped.

    Each lift is a trial. With ``onsets="events"`` it starts at the dataset's tHandStart, or at the
    wrist's movement onset if tHandStart is late or missing. ``"wrist_speed"`` always takes the
    wrist's onset. The trial ends when the hand has returned.
    """

    name = "way_eeg_gal"
    root: Path = Path("data/way_eeg_gal")
    series: tuple[int, ...] | None = None
    onsets: Literal["events", "wrist_speed"] = "events"

    def __post_init__(self) -> None:
        if self.series is not None:
            valid = min(self.series, default=0) > 0
            require(valid, "data.series", list(self.series), "numbers like [1,2,3], or null")

    def find_subjects(self) -> list[str]:
        subjects = {match[1] for name in self._index() if (match := SERIES.fullmatch(name))}
        if not subjects and (kaggle_file := _find_kaggle_file(self.root)):
            raise PremovError(
                f"{kaggle_file} is from Kaggle. {KAGGLE_NOTE}\nTo decode the events instead, use "
                "data=files. premov inspect on the unzipped files prints the command."
            )
        if not subjects:
            raise PremovError(
                f"{self.root} holds no file like HS_P1_S1.mat or P1.zip. Set data.root, or "
                "download the data with: premov fetch way_eeg_gal"
            )
        return sorted(subjects, key=natural_order)

    def files(self, subject: str) -> list[Path]:
        return list(dict.fromkeys(path for path, _ in self._locate(subject)))

    def load(self, subject: str) -> list[Recording]:
        return list(self._iter_recordings(subject))

    def _iter_recordings(self, subject: str) -> Iterator[Recording]:
        """Read one series at a time, each with its lifts as trials."""
        lifts_file, *series_files = (
            zipfile.Path(path, member) if member else path for path, member in self._locate(subject)
        )
        series_of_lift, event_times = read_lifts(lifts_file)
        for file in series_files:
            recording = read_series(file)
            lifts = event_times[series_of_lift == int(recording.run)]
            yield with_lifts(recording, lifts, self.onsets)

    def _locate(self, subject: str) -> list[Location]:
        """Find the subject's AllLifts file, and then the HS file of each series."""
        index = self._index()
        matches = (SERIES.fullmatch(name) for name in index)
        available = [int(match[2]) for match in matches if match and match[1] == subject]
        series = sorted(set(self.series or available))
        names = [f"{subject}_AllLifts.mat", *(f"HS_{subject}_S{number}.mat" for number in series)]
        for name in names:
            if name not in index:
                raise PremovError(f"{self.root} has no {name}. Add it, or change data.series.")
        return [index[name] for name in names]

    def _index(self) -> dict[str, Location]:
        """Map each file name to its location. An unzipped file wins over its zipped copy."""
        zipped = []
        for path in find_files(self.root, "P[0-9]*.zip"):
            try:
                with zipfile.ZipFile(path) as archive:
                    zipped += [(path, member) for member in archive.namelist()]
            except (zipfile.BadZipFile, OSError) as error:
                raise PremovError(f"{path} is cut short or damaged. Download it again.") from error
        return _by_name(zipped) | _by_name([(path, "") for path in find_files(self.root, "*.mat")])


def read_series(file: MatFile) -> Recording:
    """Read an HS file: the EEG in volts and, if it has kinematics, the wrist's position in cm."""
    with read_struct(file, "hs", "WAY-EEG-GAL") as hs:
        raw = _read_eeg(hs["eeg"])
        targets = _read_wrist(hs["kin"], raw.n_times) if "kin" in hs else None
        match = SERIES.fullmatch(file.name)
        subject, series = match.groups() if match else (f"P{hs['participant']}", str(hs["series"]))
        simulated = str(hs.get("name")) == SIMULATED_TAG
    name = file.name.removesuffix(".mat")
    return Recording(raw, subject, series, name, targets, simulated=simulated)


def _read_eeg(eeg: Mapping[str, Any]) -> mne.io.RawArray:
    _check_sfreq(eeg)
    volts = np.multiply(eeg["sig"].T, _VOLTS_PER_UNIT, dtype=float)  # [channels, samples]
    std_uv = 1e6 * np.ma.median(np.ma.masked_invalid(volts[:, ::50]).std(1))
    if not 2 < std_uv < 2000:
        raise ValueError(
            f"read in units of 0.1 µV, its EEG varies by {np.ma.filled(std_uv, 0):.2g} µV"
        )
    info = mne.create_info([str(name).strip() for name in eeg["names"]], SFREQ, "eeg")
    return mne.io.RawArray(volts, info, verbose="error")


def _read_wrist(kinematics: Mapping[str, Any], n_samples: int) -> Targets:
    """Take the wrist's position, cropped or NaN-padded to the EEG's ``n_samples``."""
    _check_sfreq(kinematics)
    columns = {str(name).split()[0]: i for i, name in enumerate(kinematics["names"])}
    position = kinematics["sig"][:, [columns[name] for name in _WRIST_COLUMNS]].T  # [3, samples]
    if abs(position.shape[1] - n_samples) > SFREQ // 10:
        raise ValueError("its EEG and its kinematics differ in length")
    position = np.pad(position, ((0, 0), (0, SFREQ)), constant_values=np.nan)[:, :n_samples]
    return Targets(position, ("x", "y", "z"), ("cm",) * 3)


def _check_sfreq(signal: Mapping[str, Any]) -> None:
    if signal["samplingrate"] != SFREQ:
        raise ValueError(f"its rate is not {SFREQ} Hz")


def read_lifts(file: MatFile) -> tuple[np.ndarray, np.ndarray]:
    """Read an AllLifts file: each lift's series, and its cue, onset and offset [lifts, 3] in s."""
    with read_struct(file, "P", "WAY-EEG-GAL") as table:
        names = [str(name).strip() for name in table["ColNames"]]
        columns = dict(zip(names, np.atleast_2d(table["AllLifts"]).T, strict=True))
        if not np.isfinite(columns["Run"]).all():
            raise ValueError("a lift has no Run")
        cue = columns["StartTime"] - 1 / SFREQ  # MATLAB counts samples from 1
        # Event times are relative to the trial's window, in which the cue is at LEDOn.
        onset, offset = (
            cue + columns[key] - columns["LEDOn"] for key in ("tHandStart", "tHandStop")
        )
        return columns["Run"], np.transpose([cue, onset, offset])


def _find_kaggle_file(root: Path) -> Path | None:
    """Find one of Kaggle's CSV files, or a zip of them, at or below ``root``."""
    paths = [root] if root.is_file() else [*find_files(root, "*.csv"), *find_files(root, "*.zip")]
    for path in paths:
        names = [path.name]
        if path.suffix == ".zip":
            with contextlib.suppress(zipfile.BadZipFile, OSError), zipfile.ZipFile(path) as archive:
                names = [Path(member).name for member in archive.namelist()]
        if path.name == _KAGGLE_ZIP or any(map(KAGGLE_FILE.fullmatch, names)):
            return path
    return None


def _by_name(locations: list[Location]) -> dict[str, Location]:
    index: dict[str, Location] = {}
    for path, member in locations:
        name = Path(member or path).name
        if name in index and (SERIES.fullmatch(name) or _LIFTS.fullmatch(name)):
            raise PremovError(
                f"{name} is there twice: {Path(*index[name])} and {path / member}. Remove one, "
                "or set data.root to a folder with one copy."
            )
        index[name] = (path, member)
    return index
