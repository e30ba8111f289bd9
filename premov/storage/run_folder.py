"""The run folder: a run's manifest, config, tables and checkpoints, and how they are read.

``run.json`` is written first with the status ``running``, and last with ``finished``. A table
with no rows is not written. docs/formats.md lists the tables and their columns.
"""

from __future__ import annotations

import contextlib
import json
import os
import platform
import re
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import xxhash
import yaml

from premov import compat
from premov.errors import PremovError
from premov.nesting import parse_json, parse_yaml
from premov.notes import Code, Note
from premov.resources import VERSION
from premov.storage.files import read_table, write_text

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 2
MOST_DRAWN = 20  # the most subjects of a pool that get figures and a timeline
PREDICTION_KEYS = ("subject", "recording", "trial", "fold", "time_s")
"""The columns of predictions.csv that come before the targets."""
PREDICTION_FLAGS = ("in_trial", "at_rest", "valid", "moving")
"""The columns that follow the targets, with ``include_rest`` or a device's decoder."""
_TABLES = (
    *("results", "predictions", "audit", "nulls", "notes", "events", "chance", "course", "curves"),
    *("timeline", "patterns", "selected", "importance", "tuning"),
)
_OUTPUT_NAME = re.compile(r"(checkpoints/)?[\w%~-]+\.\w+")
_REQUIRED_KEYS = {"data", "model", "preprocess", "split", "window", "seed", "checkpoint_dir"}
_REMEDY = "Train in another folder, or delete this one first."
_PACKAGES = (
    *("torch", "pytorch-lightning", "hydra-core", "numpy", "scipy", "mne"),
    *("scikit-learn", "braindecode", "python-picard", "pandas", "optuna"),
)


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
    cues: bool = False  # whether the targets are cues, and not a measured movement
    working_dir: str = ""  # the base of the config's relative paths, relative to the run
    files: dict[str, str] = field(default_factory=dict)  # each output's digest, once finished
    accelerator: str = ""  # that trained and scored: cpu, cuda or mps. Empty if unknown.
    # These are for the methods paragraph, and empty where they are unknown.
    reads: str = ""  # the model's input, unless it is just window.lag_ms
    refitted: bool = False
    on_crops: bool = False
    raw_sfreq: float = 0.0  # the lowest rate of the recordings
    pieces: dict[str, int] = field(default_factory=dict)  # the number of trials and of blocks
    channel_counts: list[int] = field(default_factory=list)  # for each distinct set of channels
    source_data: str = ""  # describes the training data of the run's source decoder
    training: list[dict[str, Any]] = field(default_factory=list)  # each distinct `resolve_training`
    legacy: list[compat.Legacy] = field(default_factory=list)
    format: int = FORMAT


@dataclass(frozen=True)
class RunFolder:
    """A finished, failed or interrupted run on disk."""

    path: Path

    @property
    def manifest(self) -> Manifest:
        return self._read_manifest(migrate=True)

    def _read_manifest(self, migrate: bool) -> Manifest:
        file = self.path / "run.json"
        try:
            content = parse_json(file.read_text(encoding="utf-8"), file)
            if content["format"] > FORMAT:
                raise PremovError(f"{file} was written by a newer premov. Upgrade premov.")
            return Manifest(**(compat.run_manifest(content, self.path) if migrate else content))
        except (OSError, ValueError, TypeError, KeyError) as error:
            remedy = _REMEDY if file.exists() else "Give a folder that premov train wrote."
            raise PremovError(f"Cannot read {file}: {error}. {remedy}") from error

    @property
    def config(self) -> dict[str, Any]:
        """The resolved settings, nested as in ``conf/config.yaml``."""
        file = self.path / "config.yaml"
        try:
            config = dict(parse_yaml(file.read_text(encoding="utf-8"), file))
            if self._recorded_digests() and not config.keys() >= _REQUIRED_KEYS:
                raise ValueError("it is cut short")
            return compat.run_config(config)
        except (OSError, ValueError, TypeError, yaml.YAMLError) as error:
            raise PremovError(f"Cannot read {file}: {error}. {_REMEDY}") from error

    @property
    def checkpoints(self) -> list[Path]:
        return sorted((self.path / "checkpoints").glob("*.ckpt"))

    @property
    def has_scores(self) -> bool:
        """Whether the run has results. Adapting to recordings without targets gives none."""
        return (self.path / "results.csv").exists() or "results.csv" in self._recorded_digests()

    @property
    def outputs(self) -> list[Path]:
        """The tables, the methods paragraph, the report and the checkpoints that exist."""
        names = [*(f"{name}.csv" for name in _TABLES), "methods.txt", "report.html"]
        files = [self.path / name for name in names]
        return [file for file in files if file.is_file()] + self.checkpoints

    @property
    def is_whole(self) -> bool:
        """Whether the run has finished, and none of its files is missing or changed."""
        return self.manifest.status == "finished" and not self.damaged()

    def digests(self) -> dict[str, str]:
        """Hash the tables and checkpoints. The user may edit the methods and the report."""
        files = (file for file in self.outputs if file.suffix in (".csv", ".ckpt"))
        return {file.relative_to(self.path).as_posix(): _digest(file) for file in files}

    def damaged(self) -> list[Path]:
        """List the files that are missing, or have changed since the run wrote them."""
        recorded = {self.path / name: digest for name, digest in self._recorded_digests().items()}
        files = dict.fromkeys([*recorded, *self.outputs])
        return [file for file in files if _is_damaged(file, recorded.get(file))]

    def _recorded_digests(self) -> dict[str, str]:
        """Return the digests in ``run.json``, without any name that points outside the folder."""
        if not (self.path / "run.json").exists():
            return {}
        files = self._read_manifest(migrate=False).files
        return {name: digest for name, digest in files.items() if _OUTPUT_NAME.fullmatch(name)}

    def table(self, name: str) -> pd.DataFrame:
        """Read one of the run's tables. It is empty if the run has no such table.

        Args:
            name: The file's name without ``.csv``, such as ``"results"``.
        """
        import pandas as pd

        file = self.path / f"{name}.csv"
        if _is_damaged(file, self._recorded_digests().get(file.name)):
            raise PremovError(
                f"{file} is missing, cut short or changed. Restore it, or run the same command "
                "again in that folder to retrain."
            )
        if not file.exists() and name != "results":
            return pd.DataFrame()
        # A target may have the name of a text column of the other tables, such as "label".
        targets = self._read_manifest(migrate=False).targets if name == "predictions" else []
        table = read_table(file, numeric=[*targets, *(f"{target}_pred" for target in targets)])
        return compat.notes_table(table) if name == "notes" else table

    def write_manifest(self, manifest: Manifest) -> None:
        write_text(self.path / "run.json", json.dumps(asdict(manifest), indent=2) + "\n")


def _digest(file: Path) -> str:
    """Hash a file. Ignore a text file's line endings, which Git may convert to CRLF."""
    content = file.read_bytes()
    content = content if file.suffix == ".ckpt" else content.replace(b"\r\n", b"\n")
    return xxhash.xxh3_64_hexdigest(content)


def _is_damaged(file: Path, recorded: str | None) -> bool:
    """Compare with the ``recorded`` digest. Without one, only a truncated file counts."""
    if not file.is_file():
        return recorded is not None
    if recorded:
        return _digest(file) != recorded
    if file.suffix == ".ckpt":
        return not zipfile.is_zipfile(file)
    return file.suffix == ".csv" and not file.read_bytes().endswith(b"\n")


def record_start(run: RunFolder, config: Mapping[str, Any]) -> None:
    """Write ``config.yaml``, and ``run.json`` with the status ``running``."""
    _write_manifest_and_config(run, config, Manifest("running"))


def record_failure(run: RunFolder, config: Mapping[str, Any], error: Exception) -> None:
    """Write ``config.yaml``, and ``run.json`` with the status ``failed`` and the error."""
    cause = str(error) if isinstance(error, PremovError) else f"{type(error).__name__}: {error}"
    cause = "\n".join([cause, *getattr(error, "__notes__", ())])
    with contextlib.suppress(PremovError):  # the disk may be full; the first error matters more
        _write_manifest_and_config(run, config, Manifest("failed", cause))


def _write_manifest_and_config(
    run: RunFolder, config: Mapping[str, Any], manifest: Manifest
) -> None:
    run.write_manifest(replace(manifest, versions=versions(), working_dir=working_dir(run)))
    text = yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)
    write_text(run.path / "config.yaml", text)


def versions() -> dict[str, str]:
    libraries = {name: _version(name) for name in _PACKAGES}
    return {"python": platform.python_version(), "premov": VERSION, **libraries}


@cache
def _version(package: str) -> str:
    """Look a version up once: an upgrade on disk does not change the code that is running."""
    try:
        return version(package)
    except PackageNotFoundError:  # a run imports only what it uses
        return "not installed"


def working_dir(run: RunFolder) -> str:
    """Return the working folder relative to the run, so that it survives moving the project."""
    try:
        return Path(os.path.relpath(Path.cwd(), run.path.resolve())).as_posix()
    except ValueError:  # on another drive
        return str(Path.cwd())


def find_notes(run: RunFolder, *codes: Code) -> list[tuple[str, Note]]:
    """Return the run's notes that have one of these codes, each with its subject."""
    rows, wanted = run.table("notes").to_dict("records"), set(map(str, codes))
    return [(row["subject"], Note.from_row(row)) for row in rows if row["code"] in wanted]


def predates_short_trainer(run: RunFolder) -> bool:
    """Return whether this is a scored run of format 1, when ``trainer=fast`` was every default."""
    with contextlib.suppress(PremovError, LookupError):  # opening it reports a damaged file
        is_old = (run.path / "run.json").exists() and run.manifest.format == 1
        return is_old and run.has_scores and run.config["trainer"]["name"] == "fast"
    return False


def find_runs(path: Path) -> list[RunFolder]:
    """Return the run at ``path``, or all the runs of the sweep there, whatever their status."""
    if not path.is_dir():
        raise PremovError(f"{path} is not a folder. Give a run's or a sweep's folder.")
    if runs := [RunFolder(file.parent) for file in sorted(path.rglob("run.json"))]:
        return runs
    raise PremovError(f"{path} holds no run (no run.json). Give a folder that premov train wrote.")
