"""The lines that ``premov inspect`` prints for its files. What they share is said once."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from premov.inspection.facts import NO_STRETCH, USES, Inspection, channel_facts
from premov.notes import listing

Fact = tuple[str, str]
_OF_A_FILE = ("signal", "targets", "stretch", "events", "stream", "")


def overview(files: Sequence[Inspection], root: Path) -> Iterator[str]:
    """Each cap, and then each file as far as it differs. Files that read alike share an entry."""
    if len(files) == 1:
        yield from _entry(str(files[0].path), files[0].facts, files[0].warnings)
        return
    for usual, recordings in _caps([file for file in files if file.channels]):
        kinds = [(heading, text.partition(":")[0]) for heading, text in _kinds(usual)]
        title = f"The cap of {len(recordings)} recording{'s' * (len(recordings) > 1)}"
        yield from _entry(title, [*kinds, *channel_facts(usual.channels)], ())
        yield from _entries(
            {f.path: (_differences(f, usual), f.warnings) for f in recordings}, root
        )
    tables = [file for file in files if not file.channels]
    yield from _entries({file.path: (file.facts, file.warnings) for file in tables}, root)


def _caps(files: Sequence[Inspection]) -> Iterator[tuple[Inspection, list[Inspection]]]:
    """The commonest kind of file, with all those that share most of its channels; and so on."""

    def uses(file: Inspection) -> frozenset[tuple[str, str]]:
        return frozenset((name, verdict.use) for name, verdict in file.channels.items())

    while files:
        counts = Counter(map(uses, files))
        usual = max(files, key=lambda file: (counts[uses(file)], _n_inputs(file)))
        names = usual.channels.keys()
        is_alike = [len(names & f.channels.keys()) > len(names ^ f.channels.keys()) for f in files]
        yield usual, [file for file, alike in zip(files, is_alike, strict=True) if alike]
        files = [file for file, alike in zip(files, is_alike, strict=True) if not alike]


def _n_inputs(file: Inspection) -> int:
    return sum(verdict.use == "eeg" for verdict in file.channels.values())


def _kinds(file: Inspection) -> list[Fact]:
    """The facts that give each type of channel, with its count and units."""
    return [fact for fact in file.facts if fact[0] not in (*_OF_A_FILE, *USES.values())]


def _differences(file: Inspection, usual: Inspection) -> list[Fact]:
    own, cap = file.channels, usual.channels
    facts = [fact for fact in file.facts if fact[0] in _OF_A_FILE and fact != NO_STRETCH]
    counts = [{(kind, text.partition(":")[0]) for kind, text in _kinds(f)} for f in (file, usual)]
    facts += sorted(counts[0] - counts[1])
    if lacking := [name for name in cap if name not in own]:
        facts.append(("lacks", listing(lacking, 300)))
    if added := [name for name in own if name not in cap]:
        facts.append(("adds", listing(added, 300)))
    elif not lacking and list(own) != list(cap):
        facts.append(("order", "another than the cap's, which does no harm"))
    uses = {name: verdict.use for name, verdict in cap.items()}
    return facts + channel_facts({n: v for n, v in own.items() if v.use != uses.get(n, "eeg")})


def _entries(files: dict[Path, tuple[Sequence[Fact], Sequence[str]]], root: Path) -> Iterator[str]:
    alike = defaultdict(list)
    for path, (facts, warnings) in files.items():
        alike[tuple(facts), tuple(warnings)].append(str(path.relative_to(root)))
    for (facts, warnings), names in alike.items():
        yield from _entry(", ".join(names), facts, warnings)


def _entry(title: str, facts: Sequence[Fact], warnings: Sequence[str]) -> list[str]:
    lines = [f"  {heading:7} {text}" for heading, text in facts]
    return [title, *lines, *(f"  ! {text}" for text in warnings), ""]
