"""The commands and the Python of the README and the manual work as they are typed.

Each page runs from top to bottom in an empty folder. A block with a ``title`` is saved under that
name, and a ``text`` block shows output. A block that cannot run here follows a visible mark, such
as ``> **Needs a download.**``. The data and the training are made small from outside. A path
that ends a table's row must then exist.
"""

import os
import re
import runpy
import shlex
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from threading import Event, Timer

import pytest

import premov.cli.deploy
from premov.cli.main import main
from premov.config.settings import Settings
from premov.datasets import simulated_way
from premov.simulation.tasks import TASKS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r'^```(\w*)(?: title="(.+?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
MARK = re.compile(
    r"> \*\*Needs (a download|a cluster|hardware|your own files|a compiler|a long time)\.\*\*"
)
RUNS_AND_TRIALS = {"grasp_lift": (3, 7), "joystick": (2, 48), "fast_slow_rest": (9, 3)}


@dataclass(frozen=True)
class Block:
    language: str
    title: str | None
    code: str
    is_marked: bool

    def commands(self) -> list[list[str]]:
        lines = self.code.replace("\\\n", " ").splitlines() if self.language == "bash" else []
        return [words for line in lines if (words := shlex.split(line, comments=True))]


def blocks(page: Path) -> list[Block]:
    text = page.read_text("utf-8")
    found = []
    for fence in FENCE.finditer(text):
        paragraph_before = text[: fence.start()].rstrip().rpartition("\n\n")[2]
        found.append(Block(*fence.groups(), is_marked=bool(MARK.match(paragraph_before))))
    return found


@pytest.fixture
def small(monkeypatch):
    """Few trials and channels at a low rate, one epoch, two folds, and a second of streaming."""
    needed = {"Fp1", *premov.configure().preprocess.channels}  # Fp1 for the check of the eyes
    for name, task in TASKS.items():
        n_runs, n_trials = RUNS_AND_TRIALS.get(name, (2, 5))
        channels = task.channels[:: 1 if name == "fast_slow_rest" else 3]
        if name == "grasp_lift":
            channels = tuple(c for c in task.channels if c in needed)
        smaller = replace(task, channels=channels, sfreq=200, n_runs=n_runs, n_trials=n_trials)
        monkeypatch.setitem(TASKS, name, smaller)

    from_plain = Settings.from_plain.__func__

    def shortened(cls, config):
        settings = from_plain(cls, config)  # checks the values as they were typed
        split = settings.split
        return replace(
            settings,
            trainer=replace(settings.trainer, max_epochs=1),
            split=replace(split, n_folds=2, repeats=min(split.repeats, 2)),
            classify=replace(settings.classify, n_permutations=2),
            preprocess=replace(settings.preprocess, ica="none"),
            report=os.environ.get("COMMAND") == "explain",  # whose figures a page promises
        )

    monkeypatch.setattr(Settings, "from_plain", classmethod(shortened))

    write = simulated_way.write_way_eeg_gal

    def one_short_series(folder, dataset, traits):
        write(folder, dataset, (12,), traits=[replace(traits[0], duration_s=None)])

    monkeypatch.setattr(simulated_way, "write_way_eeg_gal", one_short_series)

    def briefly(decoder, **options):
        stop = Event()
        Timer(1, stop.set).start()
        premov.stream(decoder, stop=stop, **options)

    monkeypatch.setattr(premov.cli.deploy, "stream", briefly)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_block_is_run_or_marked(page):
    prose = FENCE.sub("", page.read_text("utf-8"))
    assert not re.search(r"\n\n(    |\t)|```|~~~", prose), "Write code in an unindented fence."
    for block in blocks(page):
        if block.language == "text":
            assert not re.search(r"^(premov \w|python |pip |make )", block.code, re.MULTILINE)
        else:
            assert block.language in ("bash", "python") or block.title or block.is_marked


@pytest.mark.filterwarnings(  # what Lightning says to any script with a Trainer of its own
    "ignore:::pytorch_lightning", "ignore:.*LeafSpec"
)
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_the_page_works_as_typed(page, small, monkeypatch):
    monkeypatch.setattr(sys, "path", [str(Path.cwd()), *sys.path])
    names = {"__name__": "__main__"}
    try:
        for block in blocks(page):
            if block.is_marked:
                check_without_running(block)
            elif block.title:
                Path(block.title).parent.mkdir(parents=True, exist_ok=True)
                Path(block.title).write_text(block.code, "utf-8")
            elif block.language == "python":
                exec(compile(block.code, page.name, "exec"), names)
            else:
                for words in block.commands():
                    run(words, monkeypatch)
        promised = re.findall(r"\| `(\w+/[\w/]+\.\w+)` \|$", page.read_text("utf-8"), re.MULTILINE)
        assert [name for name in promised if not Path(name).exists()] == []
    finally:
        for file in Path().glob("*.py"):  # another page may use the same name
            sys.modules.pop(file.stem, None)


def run(words, monkeypatch):
    program, *arguments = words
    if program == "premov":
        monkeypatch.setenv("COMMAND", arguments[0])
        assert main(arguments) == 0, shlex.join(words)
    else:
        assert program == "python", f"Mark the block with {shlex.join(words)}: it cannot run here."
        monkeypatch.setattr(sys, "argv", arguments)
        runpy.run_path(str(ROOT / arguments[0]), run_name="__main__")


def check_without_running(block):
    """The Python compiles, the scripts exist, and the keys of a single run are known."""
    if block.language == "python":
        compile(block.code, "marked", "exec")
    for program, *arguments in block.commands():
        if program == "python" and arguments[0] != "-m":
            assert (ROOT / arguments[0]).exists()
        elif program == "premov" and arguments[0] == "train" and "-m" not in arguments:
            assert main([*arguments, "--cfg"]) == 0, shlex.join(arguments)
