"""Code reads a note's code and fields, and never its sentence."""

import json
from string import Formatter

import numpy as np
import pandas as pd
import pytest

import premov
from premov import compat
from premov.notes import Code, Note
from premov.reporting.methods import methods_paragraph
from premov.storage.run_folder import find_notes


@pytest.mark.parametrize("code", Code, ids=str)
def test_a_note_comes_back_from_its_row(code):
    names = {name for text in code.value[1:] for _, name, _, _ in Formatter().parse(text) if name}
    note = code.note(**dict.fromkeys(names, np.float32(0.5)))
    restored = Note.from_row(note.to_row())
    assert (restored, restored.fields) == (note, dict.fromkeys(names, 0.5))


def test_rewording_every_note_leaves_the_methods_paragraph_as_it_is(planted, quick, monkeypatch):
    changes = {"preprocess.ica": "none", "preprocess.eog_regression": True, "trainer.max_epochs": 1}
    settings = quick(changes, model="premovnet_mlp")
    usual = methods_paragraph(premov.train(planted(n_runs=1), settings, "usual"))
    assert "EOG regression was skipped" in usual and "augmented by Mix" in usual

    for code in Code:
        monkeypatch.setattr(code, "_value_", (code.value[0], "An item", f"reworded {code}"))
    run = premov.train(planted(n_runs=1), settings, "reworded")
    assert [note.reason for _, note in find_notes(run, Code.AUGMENTATION)] == [
        "reworded augmentation"
    ]
    assert methods_paragraph(run) == usual


def test_the_sentences_of_an_earlier_release_get_their_codes():
    stored = pd.DataFrame(
        [
            ("epochs, of which the last was kept", "12"),
            ("The source for S1", "it was kept unchanged: adapting raised the error"),
            ("C3, C4", "missing or bad, and filled in from 6 electrodes"),
            ("run1", "anything else"),
        ],
        columns=["item", "reason"],
    )
    table = compat.notes_table(stored)
    assert list(table.code) == ["fixed_epochs", "source_kept", "channels_interpolated", ""]
    assert list(map(json.loads, table.fields)) == [
        {"n_epochs": 12},
        {"subject": "S1", "cause": "adapting raised the error"},
        {"channels": "C3, C4"},
        {},
    ]
