"""What W&B's offline files and TensorBoard's event files hold after a run or a trial."""

import json
from contextlib import suppress
from pathlib import Path

import optuna
import pytest

import premov
from premov.cli.main import main
from premov.config.settings import Logger
from premov.training.tracking import WandbTracker, trial_tracking

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # from importing wandb
CONFIG = {"trainer": {"lr": 0.001, "patience": 5}, "optimizer": {"name": "adamw", "eps": 1}}
TENSORBOARD = {"_target_": "pytorch_lightning.loggers.TensorBoardLogger", "save_dir": None}


@pytest.fixture(autouse=True)
def wandb_folders(monkeypatch, tmp_path):
    for kind in ("DATA", "CACHE", "CONFIG"):
        monkeypatch.setenv(f"WANDB_{kind}_DIR", str(tmp_path / "home"))


def wandb_records(file):
    from wandb.proto.wandb_internal_pb2 import Record

    # The log is a 7-byte header, and then records in blocks of 32 kB, each after 7 more bytes.
    content, at, parts, records = file.read_bytes(), 7, b"", []
    while at + 7 <= len(content):
        if -at % 32768 in range(1, 7):
            at += -at % 32768
            continue
        size, kind = int.from_bytes(content[at + 4 : at + 6], "little"), content[at + 6]
        parts, at = parts + content[at + 7 : at + 7 + size], at + 7 + size
        if kind in (1, 4):
            records.append(Record.FromString(parts))
            parts = b""
    kinds = ("run", "exit", "artifact", "history", "summary", "metric", "files")
    return {kind: [getattr(r, kind) for r in records if r.HasField(kind)] for kind in kinds}


def wandb_runs(folder):
    return [wandb_records(file) for file in sorted(Path(folder).glob("wandb/offline-*/*.wandb"))]


def values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def summary(run):
    return values(item for record in run["summary"] for item in record.update)


def hparams_table(folder):
    """Ask TensorBoard's own backend for the rows of its HPARAMS tab."""
    from tensorboard import context
    from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
    from tensorboard.plugins.base_plugin import TBContext
    from tensorboard.plugins.hparams import api_pb2, backend_context, list_session_groups

    events = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory(str(folder)).Reload()
    provider = data_provider.MultiplexerDataProvider(events, str(folder))
    backend = backend_context.Context(TBContext(data_provider=provider))
    request = api_pb2.ListSessionGroupsRequest(allowed_statuses=range(4), slice_size=99)
    groups = list_session_groups.Handler(context.RequestContext(), backend, "", request).run()
    return [
        {key: value.string_value or value.number_value for key, value in group.hparams.items()}
        | {metric.name.tag: metric.value for metric in group.metric_values}
        for group in groups.session_groups
    ]


def three_trials(logger):
    """Track a pruned trial, a complete one of two subjects, and a failed one."""
    run = premov.RunFolder(Path("search"))
    for number, error in enumerate([optuna.TrialPruned(), None, premov.PremovError("too wide")]):
        changes = {"trainer.lr": 0.25 * (number + 1), "optimizer.momentum": 0.5}
        changes["optimizer.name" if number else "optimizer"] = "sgd"
        with (
            suppress(optuna.TrialPruned, premov.PremovError),
            trial_tracking(logger, run, CONFIG, "all/0", number, changes) as tracker,
        ):
            for subject, loss in (("S1", 1.0), ("S2", 2.0)):
                tracker.fold_logger(subject, "0").finalize("success")
                tracker.log_epoch(subject, "0", 0, 9.0, loss)
                tracker.log_epoch(subject, "0", 1, 9.0, 5.0)
            if error:
                raise error
            tracker.log_scores({"val/r": 0.5})


def test_each_trial_is_a_row_of_tensorboards_hparams():
    three_trials(Logger(name="tensorboard", options=TENSORBOARD))
    rows = hparams_table("search")
    keys = ("state", "trainer/lr", "optimizer/name", "val/loss", "val/r", "hp_metric")
    assert [tuple(map(row.get, keys)) for row in rows] == [
        ("pruned", 0.25, "sgd", 1.5, None, None),
        ("complete", 0.5, "sgd", 1.5, 0.5, None),
        ("fail", 0.75, "sgd", 1.5, None, None),
    ]


def test_each_trial_is_a_run_in_the_searchs_wandb_group():
    three_trials(Logger(name="wandb", offline=True))
    runs = sorted(wandb_runs("search"), key=lambda run: run["run"][0].display_name)
    assert {run["run"][0].run_group for run in runs} == {"search"}
    assert len({run["run"][0].run_id for run in runs}) == 3
    assert [values(run["run"][0].config.update)["trainer"] for run in runs] == [
        {"lr": lr, "patience": 5} for lr in (0.25, 0.5, 0.75)
    ]
    for run in runs:
        assert values(run["run"][0].config.update)["optimizer"] == {"name": "sgd", "momentum": 0.5}
    keys = ("state", "val/loss", "val/r")
    assert [(run["exit"][0].exit_code, *map(summary(run).get, keys)) for run in runs] == [
        (0, "pruned", 1.5, None),
        (0, "complete", 1.5, 0.5),
        (1, "fail", 1.5, None),
    ]


def test_a_trial_writes_nothing_under_csv():
    three_trials(Logger(name="csv"))
    assert not Path("search").exists()


OWN_MODULE = """
import pytorch_lightning as L
import torch


class Own(L.LightningModule):
    def __init__(self, n_chans, n_times, n_outputs, loss="mine", width=3):
        super().__init__()
        self.save_hyperparameters()
        self.layer = torch.nn.Linear(n_chans * n_times, n_outputs)

    def forward(self, x):
        return self.layer(x.flatten(1))

    def training_step(self, batch, batch_idx):
        self.log("size", self(batch[0]).square().mean(), on_step=True, on_epoch=True)
        return torch.nn.functional.mse_loss(self(batch[0]), batch[1])
"""


@pytest.fixture
def own_model(monkeypatch, tmp_path):
    (tmp_path / "logged_module.py").write_text(OWN_MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    return {"model": {"name": "own", "_target_": "logged_module.Own"}, "trainer.max_epochs": 3}


def curve(runs, name):
    """Return a metric's x values, on the axis that was declared for it."""
    (axis,) = {
        metric.step_metric for run in runs for metric in run["metric"] if metric.name == name
    }
    rows = [values(record.item) for run in runs for record in run["history"]]
    return [row[axis] for row in rows if name in row]


def test_a_requeued_job_continues_its_wandb_run_and_each_fit_has_its_own_curve(
    planted, quick, own_model, monkeypatch
):
    settings = quick(own_model | {"ensemble": 2, "logger.offline": True}, logger="wandb")
    log_epoch, epochs = WandbTracker.log_epoch, []

    def interrupt(tracker, *arguments):
        epochs.append(arguments[2])
        if len(epochs) == 5:  # in the second member
            raise RuntimeError("requeued")
        log_epoch(tracker, *arguments)

    monkeypatch.setattr(WandbTracker, "log_epoch", interrupt)
    with pytest.raises(RuntimeError, match="requeued"):
        premov.train(planted(n_subjects=2), settings, "run")
    premov.train(planted(n_subjects=2), settings, "run")
    runs = wandb_runs("run")
    assert len(runs) == 2
    assert runs[0]["run"][0].run_id == runs[1]["run"][0].run_id
    for fit in ("S1/fold 0", "S1/fold 0 (2)", "S2/fold 0", "S2/fold 0 (2)"):
        for name in ("/val_loss", "/train_loss", "-train/loss", "-size_epoch"):
            assert curve(runs, fit + name) == [0, 1, 2], fit + name
        assert curve(runs, f"{fit}-size_step")

    Path("run").rename("moved")
    premov.train(planted(), settings, "run")
    assert wandb_runs("run")[0]["run"][0].run_id != runs[0]["run"][0].run_id


def test_an_offline_run_holds_every_file_that_it_names(planted, quick):
    premov.train(planted(), quick({"logger.offline": True}, model="mlr", logger="wandb"), "run")
    (folder,) = Path("run").rename("moved").glob("wandb/offline-*/files")
    (run,) = wandb_runs("moved")
    assert not run["artifact"]  # whose files would lie in W&B's staging folder
    named = {file.path for record in run["files"] for file in record.files}
    assert {"checkpoints/S1.ckpt", summary(run)["results.path"]} <= named
    assert all((folder / name).is_file() and not (folder / name).is_symlink() for name in named)
    copy, decoder = (path / "checkpoints/S1.ckpt" for path in (folder, Path("moved")))
    assert copy.read_bytes() == decoder.read_bytes()


def test_an_online_run_logs_its_decoders_as_an_artifact(planted, quick, monkeypatch):
    monkeypatch.setattr("wandb.sdk.wandb_run.Run.offline", False)  # W&B itself stays offline
    premov.train(planted(), quick({"logger.offline": True}, model="mlr", logger="wandb"), "run")
    (model,) = [a for a in wandb_runs("run")[0]["artifact"] if a.type == "model"]
    assert [entry.path for entry in model.manifest.contents] == ["S1.ckpt"]


def test_tensorboard_draws_each_fit_by_epoch_and_has_no_placeholder(planted, quick, own_model):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    premov.train(planted(), quick(own_model | {"ensemble": 2}, logger="tensorboard"), "run")
    *fits, whole = (EventAccumulator(str(f)).Reload() for f in sorted(Path("run/logs").glob("*/*")))
    assert len(fits) == 2
    for fit in fits:
        for name in ("train/loss", "val/r", "size_epoch"):
            assert [event.step for event in fit.Scalars(name)] == [0, 1, 2]
    assert not any("hp_metric" in log.Tags()["scalars"] for log in (*fits, whole))


@pytest.mark.parametrize("n_subjects", [1, 2])
def test_a_search_is_logged_with_its_winners_values(planted, quick, n_subjects):
    search = {"window": {"lag_ms": {"low": 20, "high": 200}}}
    settings = quick(model="mlr", logger="tensorboard")
    run = premov.tune(planted(n_subjects), settings, "run", search, n_trials=3)
    (row,) = hparams_table("run/logs")
    chosen = run.table("tuning").query("chosen")["window.lag_ms"]
    assert {row[key] for key in row if key.startswith("window/lag_ms")} == set(chosen)
    scores = run.table("results").query("split == 'test' and metric == 'r'")["value"]
    assert row["test/r"] == pytest.approx(scores.mean())


def test_wandb_gets_a_run_for_each_job_and_a_crash_is_marked():
    words = ["train", "-m", "model=premovnet_mlp", "data.n_subjects=1", "data.n_runs=1"]
    words += [
        "data.n_trials=10",
        "preprocess=causal",
        "trainer.max_epochs=2",
        "checkpoint_dir=null",
    ]
    words += [
        "window.lag_ms=100,9e6",
        "logger=wandb",
        "logger.offline=true",
        "hydra.sweep.dir=lags",
    ]
    assert main(words) == 2
    good, bad = (run for job in sorted(Path("lags").iterdir()) for run in wandb_runs(job))
    assert [(run["run"][0].run_group, run["exit"][0].exit_code) for run in (good, bad)] == [
        ("lags", 0),
        ("lags", 1),
    ]
    for name in ("val_loss", "results", "figures/S1_trajectories"):
        assert name in str(good["history"])
