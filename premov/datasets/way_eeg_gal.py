"""WAY-EEG-GAL: Luciw, Jarocka and Edin 2014, Scientific Data 1:140047, CC BY 4.0."""

import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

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
SIMULATED_MARK = "simulated by premov"
_SFREQ, _VOLTS = 500, 1e-7  # the EEG is stored in units of 0.1 µV


@dataclass(frozen=True, kw_only=True)
class WayEegGal(Dataset):
    """``root`` holds the files flat, in ``P<n>`` folders, or still zipped.

    With ``onsets="events"`` a lift starts at its tHandStart, or where the wrist does if that is
    late or missing. With ``"wrist_speed"`` every lift starts where the wrist does.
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
        people = {match[1] for name in self._index() if (match := SERIES.fullmatch(name))}
        if not people:
            raise PremovError(
                f"{self.root} holds no file like HS_P1_S1.mat or P1.zip. Set data.root, or "
                "download the data with: premov fetch way_eeg_gal"
            )
        return sorted(people, key=natural_order)

    def files(self, subject: str) -> list[Path]:
        return list(dict.fromkeys(path for path, _ in self._places(subject)))

    def load(self, subject: str) -> list[Recording]:
        return list(self._one_by_one(subject))

    def _one_by_one(self, subject: str) -> Iterator[Recording]:
        table, *series = (
            zipfile.Path(path, member) if member else path for path, member in self._places(subject)
        )
        with read_struct(table, "P", "WAY-EEG-GAL") as struct:
            names = [str(name).strip() for name in struct["ColNames"]]
            columns = dict(zip(names, np.atleast_2d(struct["AllLifts"]).T, strict=True))
            runs, cue = columns["Run"], columns["StartTime"] - 1 / _SFREQ  # samples count from 1
            if not np.isfinite(runs).all():
                raise ValueError("a lift has no Run")
            # Event columns count from LEDOn seconds before the cue, not from the cue.
            events = [cue + columns[key] - columns["LEDOn"] for key in ("tHandStart", "tHandStop")]
            lifts = np.transpose([cue, *events])
        recordings = map(read_series, series)
        return (with_lifts(r, lifts[runs == int(r.run)], self.onsets) for r in recordings)

    def _places(self, subject: str) -> list[tuple[Path, str]]:
        """The table of lifts, and then each series."""
        index = self._index()
        found = [int(m[2]) for name in index if (m := SERIES.fullmatch(name)) and m[1] == subject]
        series = sorted(set(self.series or found))
        names = [f"{subject}_AllLifts.mat", *(f"HS_{subject}_S{number}.mat" for number in series)]
        for name in names:
            if name not in index:
                raise PremovError(f"{self.root} has no {name}. Add it, or change data.series.")
        return [index[name] for name in names]

    def _index(self) -> dict[str, tuple[Path, str]]:
        """Each file's path, and its name within that zip if it is in one. Unzipped files win."""
        zipped = []
        for path in find_files(self.root, "P[0-9]*.zip"):
            try:
                with zipfile.ZipFile(path) as archive:
                    zipped += [(path, member) for member in archive.namelist()]
            except (zipfile.BadZipFile, OSError) as error:
                raise PremovError(f"{path} is cut short or damaged. Download it again.") from error
        return _by_name(zipped) | _by_name([(path, "") for path in find_files(self.root, "*.mat")])


def _by_name(places: list[tuple[Path, str]]) -> dict[str, tuple[Path, str]]:
    index: dict[str, tuple[Path, str]] = {}
    for path, member in places:
        name = Path(member or path).name
        if name in index and (SERIES.fullmatch(name) or _LIFTS.fullmatch(name)):
            raise PremovError(
                f"{name} is there twice: {Path(*index[name])} and {path / member}. Remove one, "
                "or set data.root to a folder with one copy."
            )
        index[name] = (path, member)
    return index


def read_series(file: MatFile) -> Recording:
    """One continuous series, with the wrist's position in cm where the file has it."""
    with read_struct(file, "hs", "WAY-EEG-GAL") as hs:
        blocks = [hs["eeg"], hs["kin"]] if "kin" in hs else [hs["eeg"]]
        if any(block["samplingrate"] != _SFREQ for block in blocks):
            raise ValueError(f"its rate is not {_SFREQ} Hz")
        eeg = np.multiply(hs["eeg"]["sig"].T, _VOLTS, dtype=float)
        size_uv = 1e6 * np.ma.median(np.ma.masked_invalid(eeg[:, ::50]).std(1))
        if not 2 < size_uv < 2000:
            raise ValueError(
                f"read in units of 0.1 µV, its EEG varies by {np.ma.filled(size_uv, 0):.2g} µV"
            )
        info = mne.create_info([str(name).strip() for name in hs["eeg"]["names"]], _SFREQ, "eeg")
        raw, targets = mne.io.RawArray(eeg, info, verbose="error"), None
        if "kin" in hs:
            columns = {str(name).split()[0]: i for i, name in enumerate(hs["kin"]["names"])}
            wrist = hs["kin"]["sig"][:, [columns[f"P{axis}4"] for axis in "xyz"]].T
            if abs(wrist.shape[1] - raw.n_times) > _SFREQ // 10:
                raise ValueError("its EEG and its kinematics differ in length")
            wrist = np.pad(wrist, ((0, 0), (0, _SFREQ)), constant_values=np.nan)[:, : raw.n_times]
            targets = Targets(wrist, ("x", "y", "z"), ("cm",) * 3)
        named = SERIES.fullmatch(file.name)
        subject, run = named.groups() if named else (f"P{hs['participant']}", str(hs["series"]))
        simulated = str(hs.get("name")) == SIMULATED_MARK
    return Recording(
        raw, subject, run, file.name.removesuffix(".mat"), targets, simulated=simulated
    )
