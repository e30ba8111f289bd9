"""``preprocess=features`` takes inputs as they are, and ``preprocess.checks`` can be turned off."""

import shlex
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter1d

import premov
from premov.cli.main import main
from premov.errors import PremovError
from premov.folds.loading import load_subject
from premov.notes import Code
from premov.preprocessing.prepare import prepare

SFREQ, N_TIMES = 50, 6000
INPUTS = ["F7", "F8", "e3", "idle"]  # features 7 and 8, and not the electrodes beside the eyes
FINGERS = ["thumb", "index", "middle", "ring"]


def write_envelopes(ch_type="emg"):
    """Rectified envelopes in an arbitrary scale, which lie at their floor half of the time."""
    rng = np.random.default_rng(0)
    envelopes = gaussian_filter1d(rng.normal(size=(3, N_TIMES)), 15).clip(0) * 300 + 2
    fingers = rng.uniform(0.5, 1, (4, 3)) @ envelopes + rng.normal(0, 0.5, (4, N_TIMES))
    values = np.vstack([envelopes, np.full(N_TIMES, 2), np.zeros(N_TIMES), fingers])
    ch_types = [ch_type] * 4 + ["stim"] + ["misc"] * 4
    info = mne.create_info([*INPUTS, "STI", *FINGERS], SFREQ, ch_types)
    path = Path("lab/S1/run1_raw.fif")
    path.parent.mkdir(parents=True)
    mne.io.RawArray(values, info, verbose="error").save(path, verbose="error")
    return path


def envelopes(targets=FINGERS, **keys):
    return premov.open_dataset("files", root="lab", targets=targets, **keys)


@pytest.mark.parametrize("ch_type", ["emg", "misc", "eeg", "eog"])
def test_every_channel_but_targets_and_triggers_is_taken_unchanged(ch_type, quick):
    raw = mne.io.read_raw_fif(write_envelopes(ch_type), verbose="error")
    dataset = envelopes(eeg_unit="V" if ch_type == "eeg" else None)  # or it is read as µV
    (signals,) = load_subject(dataset, "S1", quick(preprocess="features"), False)
    assert list(signals.layout.eeg) == INPUTS
    np.testing.assert_allclose(signals.trials[0].recording.band, raw.get_data(INPUTS), rtol=1e-6)
    assert signals.notes == (
        Code.CHANNEL_DROPPED.note(channel="STI", cause="a trigger channel in run1_raw"),
    )


def test_a_finger_that_is_no_target_draws_a_warning(quick):
    write_envelopes()
    (signals,) = load_subject(envelopes(FINGERS[:3]), "S1", quick(preprocess="features"), False)
    (note,) = (note for note in signals.notes if note.code is Code.MIXED_INPUT_TYPES)
    assert "misc (ring)" in note.fields["types"]


def test_a_recipe_for_eeg_points_to_the_preset(quick):
    write_envelopes()
    with pytest.raises(PremovError, match="preprocess=features"):
        load_subject(envelopes(), "S1", quick(), False)


def test_the_suggested_command_trains_and_its_decoder_is_deployed(capsys):
    path = write_envelopes()
    assert main(["inspect", "lab", "--out", "page.html"]) == 0
    command = shlex.split(capsys.readouterr().out.splitlines()[-1])[1:]
    assert {"preprocess=features", f"data.targets=[{','.join(FINGERS)}]"} <= set(command)
    assert main([*command, "model=ridge", "hydra.run.dir=run"]) == 0
    data_keys = [word for word in command if word.startswith("data")]
    for name in ("evaluate", "adapt"):
        assert main([name, "run", *data_keys, "report=false", f"hydra.run.dir={name}"]) == 0
    assert main(["export", "run", "--out", "decoder.pt"]) == 0
    assert main(["predict", "decoder.pt", str(path), "--out", "rows.csv"]) == 0

    output = capsys.readouterr()
    assert not [w for w in ("volt", "µV", "eyes", "uscle") if w in output.out + output.err]
    audit = pd.read_csv("run/audit.csv")
    assert (audit["verdict"] == "tracking").all()
    assert audit[["eye_r", "r_eyes_replaced", "r_edge_replaced", "cautions"]].isna().all(axis=None)
    thumb = mne.io.read_raw_fif(path, verbose="error").get_data("thumb")[0]
    assert np.corrcoef(pd.read_csv("rows.csv")["thumb"], thumb)[0, 1] > 0.99


def test_without_checks_only_marks_types_and_nan_count(planted, quick):
    recording = planted(n_runs=1).recordings[0]
    eeg = recording.raw.get_data() * 1e6  # in a wrong unit
    eeg[0] = 0
    eeg[1] = np.arange(eeg.shape[1])
    eeg[:, 400:600] = 0
    eeg[4, 1000:1020] = np.nan
    eeg[5, 1500:] += 1e5
    raw = mne.io.RawArray(eeg, recording.raw.info, verbose="error")
    raw.rename_channels({"Pz": "x"}).set_channel_types({"F8": "emg"})
    raw.info["bads"] = ["F7"]
    raw.set_annotations(mne.Annotations(10, 1, "BAD_cough"))

    recipe = quick({"preprocess.checks": False}).preprocess
    signals = prepare([replace(recording, raw=raw)], recipe, "position")
    assert signals.layout.eeg == ("Fp1", "Fp2", "C3", "Cz", "C4")
    assert [bad.reason for _, bad in signals.bad_stretches] == ["NaN", "annotated as bad (cough)"]
    assert Code.IMPLAUSIBLE_UNIT not in {note.code for note in signals.notes}
