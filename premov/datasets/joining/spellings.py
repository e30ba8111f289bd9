"""Labels that differ only in letter case or Unicode form, made one class."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from premov.readers.tables.column_names import casefolded
from premov.recording import Recording


def merge_spellings(recordings: Sequence[Recording], seen: Iterable[str] = ()) -> list[Recording]:
    """Each trial's label in its commonest spelling, with a note on the first recording.

    ``seen`` are the names in the files, which ``data.classes`` may already have respelt.
    """
    counts = Counter(t.label for recording in recordings for t in recording.trials if t.label)
    spellings = defaultdict(list)
    for label, _ in counts.most_common():
        spellings[casefolded(label)].append(label)
    in_files = defaultdict(set)
    for name in seen:
        in_files[casefolded(name)].add(name)
    chosen: dict[str, str] = {}
    notes = []
    for key, labels in spellings.items():
        found = in_files[key] or set(labels)
        if len(found) > 1 or len(labels) > 1:
            name = unicodedata.normalize("NFC", labels[0])
            chosen |= dict.fromkeys(labels, name)
            notes.append(
                f"the labels {', '.join(sorted(found | set(labels)))} differ only in letter case "
                f"or Unicode form, and are one class, {name}"
            )
    if not notes:
        return list(recordings)
    merged = []
    for recording in recordings:
        trials = [replace(t, label=chosen.get(t.label or "", t.label)) for t in recording.trials]
        merged.append(replace(recording, trials=tuple(trials)))
    merged[0] = replace(merged[0], notes=(*merged[0].notes, *notes))
    return merged
