"""A user's network that is edited, has a bug, or diverges."""

import errno
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import premov
from premov import PremovError
from premov.cli.main import main

PLAIN = {"preprocess.ica": "none"}
SOURCE = """
import torch
from torch import nn
from edited_helper import bend

DROPOUT = 0.1

class Net(nn.Module):
    def __init__(self, n_chans, n_times, n_outputs):
        super().__init__()
        self.first, self.last = nn.Linear(n_chans * n_times, 8), nn.Linear(8, n_outputs)
        self.dropout = nn.Dropout(DROPOUT)

    def forward(self, x):
        return self.last(self.dropout(bend(self.first(x.flatten(1)))))
"""


@pytest.fixture
def edit(monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(sys, "path", [str(Path.cwd()), *sys.path])

    def write(source=SOURCE, helper="from torch import relu as bend"):
        for name, text in (("edited", source), ("edited_helper", helper)):
            Path(f"{name}.py").write_text(text)
            sys.modules.pop(name, None)

    write()
    return write


@pytest.mark.parametrize("key", ["module", "_target_"])
def test_an_edit_is_noticed_by_export_and_by_train(planted, quick, edit, key):
    settings = quick(PLAIN | {"model": {"name": "mine", key: "edited.Net"}})

    def train():
        return premov.train(planted(n_runs=1), settings, "run")

    def load():
        return premov.load_decoder("run", allow=["edited.Net"])

    train()
    edit(f"# A comment, and another class.\n{SOURCE}\nclass Other: pass")
    assert load().targets == train().manifest.targets
    for change in (
        {"helper": "from torch import tanh as bend"},
        {"source": SOURCE.replace("8", "9")},
    ):
        edit(**change)
        for use in (load, train):
            with pytest.raises(PremovError, match=r"edited\.Net (has changed|before it was)"):
                use()
    edit(SOURCE.replace("0.1", "0.5"))  # which only training shows
    load()
    with pytest.raises(PremovError, match=r"edited\.Net before it was edited"):
        train()


def test_a_class_with_no_file_is_trained_tuned_and_exported(planted, quick):
    class Local(nn.Sequential):
        def __init__(self, n_chans, n_times, n_outputs, width=4):
            super().__init__(nn.Flatten(), nn.Linear(n_chans * n_times, width))
            self.append(nn.Linear(width, n_outputs))

    settings = quick(PLAIN | {"model.width": 3}, model=Local)
    run = premov.tune(planted(n_runs=1), settings, "run", n_trials=1)
    assert set(run.table("results").model) == {"Local"}
    decoder = premov.load_decoder("run", allow=[Local])
    assert decoder.parts.model.network[1].out_features == 3
    assert premov.export(decoder, "decoder.pt") < 1e-4


def failing(error):
    class Failing(nn.Conv1d):
        def __init__(self, n_chans, n_outputs):
            super().__init__(n_chans, n_outputs, 1)

        def forward(self, x):
            if self.training:
                raise error
            return super().forward(x)

    return Failing


@pytest.mark.parametrize(
    ("error", "raised", "words"),
    [
        (ValueError("my bug"), ValueError, "^my bug$"),
        (FileNotFoundError(errno.ENOENT, "my table"), FileNotFoundError, "my table"),
        (OSError(errno.ENOSPC, "No space"), PremovError, "Free some space"),
        (torch.OutOfMemoryError("CUDA out of memory."), PremovError, r"Lower trainer\.batch_size"),
    ],
)
def test_an_error_in_training_is_not_blamed_on_the_keys(planted, quick, error, raised, words):
    changes = PLAIN | {"trainer.gradient_clip_val": 1}
    settings = quick(changes, model=failing(error), scheduler="cosine")
    with pytest.raises(raised, match=words):
        premov.train(planted(n_runs=1), settings, "run")
    with pytest.raises(raised, match=words):
        premov.tune(planted(n_runs=1), settings, "study", n_trials=1)


def test_a_bug_that_shows_at_once_names_its_line(edit, capsys):
    edit(SOURCE.replace("x.flatten", "z.flatten"))
    small = ["data.subjects=1", "data.n_runs=1", "data.n_trials=6", "preprocess=iackd"]
    assert main(["train", "model=custom", "model.module=edited.Net", *small]) == 2
    message = capsys.readouterr().err
    assert "NameError" in message and 'edited.py", line 15, in forward' in message


@pytest.mark.parametrize("model", ["premovnet_mlp", "mlr_gradient", "premovnet_cnn_lstm"])
def test_divergence_that_stays_finite_is_an_error_and_leaves_no_decoder(planted, quick, model):
    with pytest.raises(PremovError, match="diverged"):
        premov.train(planted(n_runs=1), quick(PLAIN | {"trainer.lr": 10}, model=model), "run")
    assert not premov.RunFolder(Path("run")).checkpoints


def test_divergence_fails_one_trial_of_a_search(planted, quick):
    settings, search = quick(PLAIN, model="premovnet_mlp"), {"lr": {"choices": [0.002, 10]}}
    run = premov.tune(planted(n_runs=1), settings, "run", {"trainer": search}, n_trials=4)
    states = run.table("tuning").groupby("trainer.lr").agg({"state": set, "error": "first"})
    assert states.state.tolist() == [{"complete"}, {"fail"}]
    assert "diverged" in states.error[10]


def test_an_edit_in_a_notebook_is_noticed_and_a_fixed_network_is_retrained(planted, quick):
    def train(function="x", dropout=0.1):
        cell = SOURCE.replace("from edited_helper import bend", f"bend = lambda x: {function}")
        exec(cell.replace("(DROPOUT)", f"({dropout})"), names := {"__name__": "notebook"})
        return premov.train(planted(n_runs=1), quick(PLAIN, model=names["Net"]), "run")

    with pytest.raises(PremovError, match="diverged"):
        train("x.sqrt()")
    assert train().manifest.status == train().manifest.status == "finished"
    with pytest.raises(PremovError, match="before it was edited"):
        train(dropout=0.5)
