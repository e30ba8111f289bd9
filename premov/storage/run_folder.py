"""The run folder: what a training run leaves behind, and how it is read back.

``run.json`` is written first with the status ``running``, and last with ``finished``. A table
with no rows is not written. docs/formats.md lists the tables and their columns.
"""

from __future__ import annotations

import json
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import yaml

from premov.errors import PremovError
from premov.nesting import parse_json, parse_yaml
from premov.storage.damage import digest, is_damaged
from premov.storage.files import read_table, write_text

if TYPE_CHECKING:
    import pandas as pd

MOST_DRAWN = 20  # subjects of a pool, who get figures and a timeline
FORMAT = 1
_TABLES = (
    *("results", "predictions", "audit", "nulls", "notes", "events", "chance", "course", "curves"),
    *("timeline", "patterns", "selected", "importance", "tuning"),
)
_OUTPUT = re.compile(r"(checkpoints/)?[\w%~-]+\.\w+")
_IN_EVERY_CONFIG = {"data", "model", "preprocess", "split", "window", "seed", "checkpoint_dir"}
_START_ANEW = "Train in another folder, or delete this one first."


@dataclass(frozen=True)
class Manifest:
    """The content of ``run.json``. ``units`` go with ``targets``; a classifier has ``classes``."""

    status: Literal["running", "finished", "failed"]
    error: str = ""
    simulated: bool = False
    targets: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    classes: list[str] = field(default_factory=list)
    channels: list[str] = field(default_factory=list)
    sfreq: float = 0.0
    lookahead_ms: float = 0.0
    versions: dict[str, str] = field(default_factory=dict)
    reads: str | None = None  # these three are for the methods paragraph, and None in older runs
    refitted: bool | None = None
    on_crops: bool | None = None
    cues: bool = False  # whether the targets are cues, and no movement
    # These four are for the methods paragraph too, and empty where they are unknown.
    raw_sfreq: float = 0.0  # the lowest rate of the recordings
    pieces: dict[str, int] = field(default_factory=dict)  # how many of trial and block were split
    channel_counts: list[int] = field(default_factory=list)  # of each distinct set of inputs
    source_data: str = ""  # whom the decoder that the run began with was trained on
    working_dir: str = ""  # where the config's relative paths begin, as seen from the run
    files: dict[str, str] = field(default_factory=dict)  # a finished run's, with their digests
    format: int = FORMAT


@dataclass(frozen=True)
class RunFolder:
    """A finished, failed or interrupted run on disk."""

    path: Path

    @property
    def manifest(self) -> Manifest:
        file = self.path / "run.json"
        try:
            content = parse_json(file.read_text(encoding="utf-8"), file)
            if content["format"] > FORMAT:
                raise PremovError(f"{file} was written by a newer premov. Upgrade premov.")
            return Manifest(**content)
        except (OSError, ValueError, TypeError, KeyError) as error:
            raise PremovError(
                f"Cannot read {file}: {error}. "
                + (_START_ANEW if file.exists() else "Give a folder that premov train wrote.")
            ) from error

    @property
    def config(self) -> dict[str, Any]:
        """The resolved settings, nested as in ``conf/config.yaml``."""
        file = self.path / "config.yaml"
        try:
            config = dict(parse_yaml(file.read_text(encoding="utf-8"), file))
            if self._recorded() and not config.keys() >= _IN_EVERY_CONFIG:
                raise ValueError("it is cut short")
            return config
        except (OSError, ValueError, TypeError, yaml.YAMLError) as error:
            raise PremovError(f"Cannot read {file}: {error}. {_START_ANEW}") from error

    @property
    def checkpoints(self) -> list[Path]:
        return sorted((self.path / "checkpoints").glob("*.ckpt"))

    @property
    def has_scores(self) -> bool:
        """A decoder that was adapted to recordings without targets has none."""
        return (self.path / "results.csv").exists() or "results.csv" in self._recorded()

    @property
    def outputs(self) -> list[Path]:
        """The tables, the decoders and the report, as far as they are there."""
        names = [*(f"{name}.csv" for name in _TABLES), "methods.txt", "report.html"]
        return [
            self.path / name for name in names if (self.path / name).is_file()
        ] + self.checkpoints

    @property
    def is_whole(self) -> bool:
        return self.manifest.status == "finished" and not self.damaged()

    def digests(self) -> dict[str, str]:
        """The methods and the report have none, since they are there to be edited."""
        files = (file for file in self.outputs if file.suffix in (".csv", ".ckpt"))
        return {file.relative_to(self.path).as_posix(): digest(file) for file in files}

    def damaged(self) -> list[Path]:
        """The files that are missing, or are no longer as the run wrote them."""
        recorded = {self.path / name: own for name, own in self._recorded().items()}
        files = dict.fromkeys([*recorded, *self.outputs])
        return [file for file in files if is_damaged(file, recorded.get(file))]

    def _recorded(self) -> dict[str, str]:
        """Only plain names count, so that a foreign run.json cannot point outside its folder."""
        files = self.manifest.files if (self.path / "run.json").exists() else {}
        return {name: own for name, own in files.items() if _OUTPUT.fullmatch(name)}

    def table(self, name: str) -> pd.DataFrame:
        """Read one of the run's tables. It is empty if the run has no such table.

        Args:
            name: The file's name without ``.csv``, such as ``"results"``.
        """
        import pandas as pd

        file = self.path / f"{name}.csv"
        if is_damaged(file, self._recorded().get(file.name)):
            raise PremovError(
                f"{file} is missing, cut short or changed. Restore it, or run the same command "
                "again in that folder, which trains anew."
            )
        return read_table(file) if file.exists() or name == "results" else pd.DataFrame()

    def write_manifest(self, manifest: Manifest) -> None:
        write_text(self.path / "run.json", json.dumps(asdict(manifest), indent=2) + "\n")


def find_runs(path: Path) -> list[RunFolder]:
    """The run at ``path``, or all the runs of the sweep there, whatever their status."""
    if not path.is_dir():
        raise PremovError(f"{path} is not a folder. Give a run's or a sweep's folder.")
    if runs := [RunFolder(file.parent) for file in sorted(path.rglob("run.json"))]:
        return runs
    raise PremovError(f"{path} holds no run (no run.json). Give a folder that premov train wrote.")
