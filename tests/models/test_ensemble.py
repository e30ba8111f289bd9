"""``ensemble=N`` is one decoder."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

import premov
from premov.reporting.methods import methods_paragraph


class Gru(nn.GRU):
    def __init__(self, n_chans, n_outputs):
        super().__init__(n_chans, n_outputs, batch_first=True)

    def forward(self, x):
        return self.step(x, None)[0]

    def step(self, x, state):
        y, state = super().forward(x.mT, state)
        return y.mT, state


@pytest.mark.parametrize("model", ["premovnet_mlp", Gru])
def test_it_streams_its_members_mean_and_reports_their_spread(planted, quick, model):
    dataset, changes = planted(n_runs=1), {"preprocess.ica": "none", "trainer.max_epochs": 1}
    run = premov.train(dataset, quick(changes | {"ensemble": 3}, model=model), "run")
    decoder, scored = premov.load_decoder("run", allow=[Gru]), run.table("predictions")
    eeg, rows = torch.tensor(dataset.recordings[0].raw.get_data()), (100 * scored.time_s).round()
    members = [
        premov.Decoder(replace(decoder.parts, model=m)) for m in decoder.parts.model.members()
    ]
    outputs = np.array([member(eeg)[rows.to_numpy(int), 0].numpy() for member in members])
    np.testing.assert_allclose(scored.x_pred, outputs.mean(0), atol=2e-3)
    np.testing.assert_allclose(scored.x_spread, outputs.std(0, ddof=1), atol=2e-3)
    assert len(outputs) == 3 and scored.x_spread.mean() > 0.05
    assert "mean of 3" in methods_paragraph(run)

    premov.export(decoder, "decoder.pt")
    exported = torch.jit.load("decoder.pt")
    live = torch.cat([exported.step(chunk) for chunk in eeg.split(333, 1)])
    np.testing.assert_allclose(live[rows.to_numpy(int), 0], scored.x_pred, atol=2e-3)
    again = premov.evaluate(decoder, dataset, "again", quick()).table("predictions")
    np.testing.assert_allclose(again.x_spread, scored.x_spread, atol=2e-3)
    adapted = premov.adapt(
        decoder, planted(n_runs=1, seed=1), "new", quick(changes | {"refit": False})
    )
    assert "x_spread" in adapted.table("predictions")


def test_a_closed_form_stays_one_model(planted, quick):
    run = premov.train(planted(n_runs=1), quick({"ensemble": 3}, model="mlr"), "run")
    assert "x_spread" not in run.table("predictions")
