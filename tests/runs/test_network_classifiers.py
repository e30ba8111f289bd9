"""A window network as a classifier, in place of csp_lda."""

from dataclasses import replace

import mne
import numpy as np
import pytest
import pytorch_lightning
import torch

import premov
from premov.reporting.methods import methods_paragraph

PLAIN = {"preprocess.ica": "none", "preprocess.reference": "none", "trainer.max_epochs": 4}


@pytest.fixture(scope="module")
def fists():
    """A rhythm is weaker at C3 for one class, and at C4 for the other."""
    rng, time_s = np.random.default_rng(0), np.arange(200 * 60) / 100
    labels = rng.permutation([0, 1] * 30)
    size = np.where(labels.repeat(200) == np.arange(2)[:, None], 0.3, 2)
    eeg = rng.normal(size=size.shape) + size * np.sin(2 * np.pi * 11 * time_s + rng.random((2, 1)))
    raw = mne.io.RawArray(1e-5 * eeg, mne.create_info(["C3", "C4"], 100, "eeg"), verbose="error")
    trials = [premov.Trial(i + 1, 2 * i, 2 * i + 1.5, f"T{n + 1}") for i, n in enumerate(labels)]
    return premov.InMemory(
        recordings=[premov.Recording(raw, "S1", "R1", "R1", None, tuple(trials))]
    )


@pytest.mark.parametrize("augment", ["", "mirror"])
def test_it_gets_a_classifiers_scores_report_and_export(fists, quick, augment):
    changes = {"augment.mirror.opposite": ["T1", "T2"]} if augment == "mirror" else {"report": True}
    settings = quick(PLAIN | changes, model="shallow_fbcsp_net", augment=augment)
    run = premov.train(fists, settings, "run")
    accuracy = (
        run.table("results").query("split == 'test' and metric == 'balanced_accuracy'").value.item()
    )
    assert accuracy > run.table("chance").balanced_accuracy_limit.item()
    assert "cross-entropy" in (text := methods_paragraph(run))
    assert f"augmented by {'Mirror' if augment else 'Shift'}(" in text
    premov.export(premov.load_decoder("run"), "decoder.pt")
    exported, eeg = torch.jit.load("decoder.pt"), torch.tensor(fists.recordings[0].raw.get_data())
    last = run.table("predictions").iloc[-1]
    probabilities = exported(eeg[:, -200:-50])[0].tolist()
    assert probabilities == pytest.approx([last.p_T1, last.p_T2], abs=1e-3)


@pytest.mark.filterwarnings("ignore:::pytorch_lightning", "ignore:.*LeafSpec")
def test_a_script_gets_cross_entropy_and_an_accuracy(fists, quick):
    data = premov.DataModule(fists, quick(PLAIN, model="shallow_fbcsp_net"))
    module = premov.DecoderModule(premov.build_model("shallow_fbcsp_net", data))
    trainer = pytorch_lightning.Trainer(max_epochs=4, logger=False, enable_checkpointing=False)
    trainer.fit(module, datamodule=data)
    assert isinstance(module.loss, torch.nn.CrossEntropyLoss)
    assert trainer.test(module, datamodule=data)[0]["test/accuracy"] > 0.9
    assert data.decoder(module).classifier


def test_with_targets_too_it_classifies_only_if_asked(fists, quick):
    (recording,) = fists.recordings
    targets = premov.Targets(recording.raw.get_data()[:1], ("x",), ("cm",))
    both = premov.InMemory(recordings=[replace(recording, targets=targets)])
    for enabled, classes in ((None, []), (True, ["T1", "T2"])):
        changes = PLAIN | {"classify.enabled": enabled, "trainer.max_epochs": 1, "refit": False}
        run = premov.train(both, quick(changes, model="mlr_gradient"), str(enabled))
        assert run.manifest.classes == classes
    with pytest.raises(premov.PremovError, match="no targets to decode"):
        premov.train(fists, quick(PLAIN, model="ridge"), "ridge")
