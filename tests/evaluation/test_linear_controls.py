"""The cautions about the eyes and non-causal filters, on signals whose source is known."""

from dataclasses import replace

import numpy as np
import pytest

import premov
from premov.reporting.terminal import print_run

PAPER = {"audit": True, "preprocess.channels": None, "preprocess.ica": "none"}


def with_signal(dataset, pattern, delay_s):
    """Noise, and a broadband hand that reaches the channels by ``pattern`` after ``delay_s``."""
    rng, recordings = np.random.default_rng(0), []
    for recording in dataset.recordings:
        hand = np.convolve(rng.normal(size=recording.raw.n_times), np.hanning(20), "same")
        eeg = rng.normal(size=(8, len(hand))) + np.outer(pattern, np.roll(hand, int(200 * delay_s)))
        recording.raw[:, :] = 1e-5 * eeg
        recordings.append(replace(recording, targets=premov.Targets(hand[None], ("x",), ("cm",))))
    return premov.InMemory(recordings=recordings)


@pytest.mark.parametrize(("delay_s", "cautions"), [(0.25, "future"), (-0.1, "")])
def test_eeg_that_follows_the_hand_is_told_from_eeg_that_leads_it(
    planted, quick, capsys, delay_s, cautions
):
    dataset = with_signal(planted(n_trials=12), [0, 0, 0, 0, 1, 0, -1, 0], delay_s)
    run = premov.train(dataset, quick(PAPER, preprocess="premovnet", split="kfold"), "run")
    row = run.table("audit").iloc[0]
    assert row.verdict == "trial_specific"
    assert (row.causal_r < row.r / 2) == bool(cautions)
    assert premov.compare([run.path]).summary.cautions[0] == cautions
    print_run(run)
    assert ("needs non-causal filters" in capsys.readouterr().out) == bool(cautions)


def test_gaze_that_reaches_the_central_channels_is_regressed_out(planted, quick):
    dataset = with_signal(planted(), [0.5, -0.5, 1, -1, 0.3, 0, -0.3, 0], -0.1)
    run = premov.train(
        dataset, quick(PAPER | {"report": True}, model="ridge", split="kfold"), "run"
    )
    row = run.table("audit").iloc[0]
    assert row.r > 0.9 > 0.3 > row.no_eye_r
    assert row.cautions == "eyes"
    assert "The eyes may explain x" in (run.path / "report.html").read_text(encoding="utf-8")
