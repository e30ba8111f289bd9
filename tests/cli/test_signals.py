"""A command that is stopped says so by its status, and leaves a folder that resumes."""

import signal
from pathlib import Path
from types import SimpleNamespace

import pytest
from submitit.core.job_environment import JobEnvironment
from submitit.core.utils import DelayedSubmission, UncompletedJobError
from torch import nn
from torch.optim.optimizer import register_optimizer_step_post_hook

import premov
from premov.cli.main import main
from premov.storage.run_folder import RunFolder

SMALL = [
    *("data.n_subjects=1", "data.n_runs=1", "data.n_trials=10", "preprocess=causal"),
    *("audit=false", "report=false", "checkpoint_dir=null"),
]
NETWORK = ["model=premovnet_mlp", "model.hidden=[8]", "trainer.max_epochs=3"]
COMMANDS = {
    "train": ["train", *SMALL, "hydra.run.dir=out"],
    "tune": ["tune", "model=ridge", "tune.n_trials=2", *SMALL, "hydra.run.dir=out"],
    "sweep": ["train", "-m", "seed=0,1", *SMALL, "hydra.sweep.dir=out"],
}
STATUSES = [(signal.SIGTERM, 143), (signal.SIGINT, 130)]


@pytest.fixture(autouse=True)
def default_handlers():
    """As in a terminal, however pytest itself was started."""
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGCONT, signal.SIGUSR2)
    before = {number: signal.signal(number, signal.SIG_DFL) for number in numbers}
    signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


def send(number):
    assert signal.getsignal(number) != signal.SIG_DFL, "the signal would kill pytest"
    signal.raise_signal(number)


@pytest.fixture
def while_loading(monkeypatch):
    """Sends signals when the data is first loaded."""
    from premov import open_dataset

    simulated = type(open_dataset("simulated"))
    record, pending = simulated.record, []

    def signalled(*arguments):
        while pending:
            send(pending.pop(0))
        return record(*arguments)

    monkeypatch.setattr(simulated, "record", signalled)
    return pending


@pytest.fixture
def while_training():
    """Sends signals after a network's next steps, one a step. None is a step in peace."""
    pending = []

    def after_step(*_):
        if pending and (number := pending.pop(0)):
            send(number)

    with register_optimizer_step_post_hook(after_step):
        yield pending


@pytest.fixture
def requeues():
    return as_in_a_slurm_job(timeout_min=600, max_num_timeout=3)


def as_in_a_slurm_job(**limits):
    """Puts submitit's own handlers in place, and lists its requeues."""
    found = []
    job = SimpleNamespace(global_rank=0, _requeue=found.append, _usr_sig=lambda: signal.SIGUSR2)
    submission = DelayedSubmission(print)
    submission.set_timeout(**limits)
    JobEnvironment._handle_signals(job, None, submission)
    return found


def statuses():
    return [RunFolder(file.parent).manifest.status for file in Path("out").rglob("run.json")]


@pytest.mark.parametrize(("number", "status"), STATUSES)
@pytest.mark.parametrize("command", COMMANDS)
def test_a_signal_stops_the_command_and_it_resumes(command, number, status, while_loading, capsys):
    while_loading.append(number)
    assert main(COMMANDS[command]) == status
    assert "To resume" in capsys.readouterr().err
    assert statuses() == ([] if command == "tune" else ["running"])  # and no second job
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert not list(Path("out").rglob("*.lease"))
    assert main(COMMANDS[command]) == 0
    assert set(statuses()) == {"finished"}


def test_submitit_bypasses_sigterm_and_its_requeue_is_no_failure(while_loading, requeues):
    while_loading += [signal.SIGTERM, signal.SIGUSR2]
    with pytest.raises(SystemExit):
        main(COMMANDS["sweep"])
    assert requeues == [3]
    assert statuses() == ["running"]
    assert not list(Path("out").rglob("*.lease"))


@pytest.mark.parametrize(("number", "status"), STATUSES)
def test_a_signal_stops_a_sweep_in_the_middle_of_a_network(number, status, while_training):
    while_training += [None, number]
    assert main([*COMMANDS["sweep"], *NETWORK]) == status
    assert statuses() == ["running"]
    assert signal.getsignal(signal.SIGINT) == signal.default_int_handler
    assert main([*COMMANDS["sweep"], *NETWORK]) == 0
    assert statuses() == ["finished", "finished"]


def test_a_network_trains_on_through_sigterm_until_submitit_requeues_it(while_training, requeues):
    while_training += [signal.SIGTERM, None, None, signal.SIGUSR2]
    with pytest.raises(SystemExit):
        main([*COMMANDS["sweep"], *NETWORK])
    assert requeues == [3]
    assert statuses() == ["running"]


def test_a_job_at_its_last_time_limit_is_stopped_and_has_not_failed(while_loading, capsys):
    as_in_a_slurm_job(timeout_min=1, max_num_timeout=0)
    while_loading.append(signal.SIGUSR2)
    assert main([word.replace("seed=0,1", "seed=0") for word in COMMANDS["sweep"]]) == 2
    said = capsys.readouterr().err
    assert "Stopped: job" in said and "time limit" in said and "Traceback" not in said
    assert statuses() == ["running"]


class Signalled(nn.Sequential):
    """premov takes an error in the making of a network for a fault of its settings."""

    signals = ()

    def __init__(self, n_chans, n_times, n_outputs, width=1):
        while width == 2 and self.signals:
            send(self.signals.pop())
        super().__init__(nn.Flatten(), nn.Linear(n_chans * n_times, n_outputs))


def test_a_trial_that_meets_the_time_limit_is_repeated(planted, quick, monkeypatch):
    as_in_a_slurm_job(timeout_min=1, max_num_timeout=0)
    monkeypatch.setattr(Signalled, "signals", [signal.SIGUSR2])
    settings = quick({"preprocess.ica": "none", "refit": False}, model=Signalled)
    arguments = planted(n_runs=1), settings, "out", {"model": {"width": {"choices": [2]}}}
    with pytest.raises(UncompletedJobError):
        premov.tune(*arguments, n_trials=1)
    trials = premov.tune(*arguments, n_trials=1).table("tuning")
    assert trials.state.tolist() == ["fail", "complete"]
    assert "was stopped" in trials.error[0]
