"""``data.checks`` and ``data.repair`` decide, and each decision reaches notes.csv."""

import json
import re
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
import yaml

import premov
from premov import PremovError, compat
from premov.checks.policy import REPAIR_NAMES, RULES
from premov.cli.main import main
from premov.config.presets import data_preset
from premov.folds.loading import data_config, load_subject, recordings_of

TIMES_S = np.arange(3000) / 100
IS_LOST = abs(TIMES_S - 10) < 0.5
HAND = 30 + 10 * np.array([np.sin(2.1 * TIMES_S), np.cos(1.3 * TIMES_S)])
WRITTEN = np.where(IS_LOST, -9999, HAND)
FILES = {"root": "lab", "targets": ["x", "y"], "kinematics": "{stem}.csv"}


def eeg(seed=0):
    noise = np.random.default_rng(seed).normal(0, 1e-5, (3, len(TIMES_S)))
    return mne.io.RawArray(noise, mne.create_info(["C3", "Cz", "C4"], 100, "eeg"), verbose="error")


def built():
    return premov.Recording(eeg(), "1", "1", "1", premov.Targets(WRITTEN, ("x", "y"), ("cm", "cm")))


@dataclass(frozen=True, kw_only=True)
class Own(premov.Dataset):
    def find_subjects(self):
        return ["1"]

    def load(self, subject):
        return [built()]


@pytest.fixture
def lab():
    """Three runs with a sentinel. The second is in mm, and the third has another origin."""
    Path("lab").mkdir()
    for run, (unit, gain, shift) in enumerate([("cm", 1, 0), ("mm", 10, 0), ("cm", 1, 90)]):
        eeg(run).save(f"lab/{run}_raw.fif", verbose="error")
        x, y = np.where(IS_LOST, -9999, gain * HAND + shift)
        table = pd.DataFrame({"time_s": TIMES_S, f"x_{unit}": x, f"y_{unit}": y})
        table.to_csv(f"lab/{run}_raw.csv", index=False)


def open_source(source, monkeypatch, **keys):
    if source == "files":
        return premov.open_dataset("files", **FILES, **keys)
    if source == "several":
        sources = [{"name": "files", **FILES}, {"name": "simulated"}]
        return premov.open_dataset("several", sources=sources, **keys)
    if source == "memory":
        return premov.InMemory(recordings=[built()], **keys)
    if source == "own":
        monkeypatch.setattr("premov.datasets.opening.import_class", lambda *_: Own)
        return premov.open_dataset("own", _target_="lab.Own", **keys)
    info = mne.create_info(["x", "y"], 100, "misc")
    raw = eeg().add_channels([mne.io.RawArray(WRITTEN, info, verbose="error")])
    return premov.InMemory(recordings=[premov.from_raw(raw, targets=["x", "y"], **keys)])


@pytest.mark.parametrize("source", ["files", "several", "memory", "own", "raw"])
@pytest.mark.parametrize(
    ("keys", "is_left_out"),
    [
        ({}, True),
        ({"repair": {"sentinels": None}}, True),
        ({"repair": {"sentinels": False}}, False),
        ({"checks": False}, False),
        ({"checks": False, "repair": {"sentinels": True}}, True),
    ],
)
def test_the_keys_decide_for_every_source(lab, monkeypatch, source, keys, is_left_out):
    dataset = open_source(source, monkeypatch, **keys)
    recording = recordings_of(dataset, dataset.find_subjects()[0], cut=True)[0]
    expected = np.where(IS_LOST, np.nan, HAND) if is_left_out else WRITTEN
    np.testing.assert_allclose(recording.targets.values, expected)
    assert [note.fields["check"] for note in recording.decisions] == ["sentinels"] * is_left_out
    assert all(note.reason in recording.notes for note in recording.decisions)


@pytest.mark.parametrize("source", ["files", "several", "memory", "own", "raw"])
def test_a_misspelt_repair_or_a_wrong_value_is_refused(monkeypatch, source):
    with pytest.raises(PremovError, match=r"Did you mean data\.repair\.sentinels\?"):
        open_source(source, monkeypatch, repair={"sentinel": True})
    with pytest.raises(PremovError, match="true or false"):
        open_source(source, monkeypatch, repair={"sentinels": "yes"})


def test_the_command_takes_a_repair_without_a_plus(capsys):
    assert main(["train", "data=files", "data.root=lab", "data.repair.leaps=true", "--cfg"]) == 0
    assert yaml.safe_load(capsys.readouterr().out)["data"]["repair"]["leaps"] is True
    assert main(["train", "data=files", "data.root=lab", "data.repair.leap=true"]) == 2
    assert "data.repair.leaps" in capsys.readouterr().err


def test_decisions_reach_the_notes_of_a_run_with_their_codes(lab):
    settings = premov.configure(data="files", model="ridge")
    changes = {"preprocess.ica": "none", "audit": False, "report": False, "checkpoint_dir": None}
    premov.train(premov.open_dataset("files", **FILES), settings.replace(changes), "run")
    notes = pd.read_csv("run/notes.csv")
    decisions = notes[notes.code.str.startswith("data_")]
    assert {(row.code, json.loads(row.fields)["check"]) for row in decisions.itertuples()} == {
        ("data_left_out", "sentinels"),
        ("data_repaired", "stated_units"),
        ("data_suspect", "unlike_runs"),
    }
    assert not set(decisions.reason) & set(notes[notes.code == "recording"].reason)


def test_the_cache_keeps_each_policy_apart(lab):
    settings = premov.configure(data="files").replace({"cache": True, "preprocess.ica": "none"})

    def checks_noted(**repair):
        dataset = premov.open_dataset("files", **FILES, repair=repair)
        (signals,) = load_subject(dataset, "lab", settings, classifier=False)
        return {note.fields.get("check") for note in signals.notes}

    for _ in range(2):
        assert "sentinels" in checks_noted()
        assert "sentinels" not in checks_noted(sentinels=False)


@pytest.mark.parametrize("source", ["files", "several", "memory"])
def test_a_config_from_before_the_keys_has_the_same_settings(lab, monkeypatch, source):
    stored = data_config(open_source(source, monkeypatch))
    assert "checks" not in json.dumps(stored) and "repair" not in json.dumps(stored)
    assert compat.run_config({"data": stored})["data"] == stored
    assert data_config(open_source(source, monkeypatch, repair={"leaps": True})) != stored


def test_conf_has_every_repair():
    for source in ("files", "several"):
        assert data_preset(source)["repair"] == dict.fromkeys(REPAIR_NAMES)


def test_the_manual_lists_every_rule_with_its_key():
    page = (Path(__file__).parents[2] / "docs/checks.md").read_text("utf-8")
    rows = dict(re.findall(r"^\| `(\w+)` \|(.*)$", page, re.MULTILINE))
    for rule in RULES:
        assert (f"`data.repair.{rule.name}`" in rows[rule.name]) == rule.has_key
