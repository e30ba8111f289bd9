import gc
import os
import socket
from pathlib import Path

import pytest

# Set before any of these libraries is imported: the tests stay on this machine, a thread each.
os.environ.update(
    WANDB_MODE="offline",
    WANDB_ERROR_REPORTING="false",
    LSLAPICFG=str(Path(__file__).with_name("lsl_api.cfg")),
    GLOO_SOCKET_IFNAME=socket.if_nameindex()[0][1],  # the loopback interface
    MPLBACKEND="agg",
    OMP_NUM_THREADS="1",
    OPENBLAS_NUM_THREADS="1",
    MKL_NUM_THREADS="1",
)
REAL_DATA = os.environ.get("PREMOV_TEST_DATA") and Path(os.environ["PREMOV_TEST_DATA"]).resolve()
# `make test` leaves these out. The longest start first, so that both workers end together.
SLOW_FILES = (
    *("test_docs.py", "test_sweeps.py", "test_experiments.py", "test_contract.py"),
    "test_sweep_results.py",
    *("test_stateless_step.py", "test_stream.py", "test_adapt.py", "test_learning.py"),
    *("test_papers.py", "test_importance.py", "test_audit.py", "test_caps.py", "test_presets.py"),
    *("test_sequence_networks.py", "test_signals.py", "test_ensemble.py", "test_limits.py"),
    *("test_tune.py", "test_second_day.py", "test_rerun.py", "test_fusion_net.py"),
    *("test_tune_keys.py", "test_tune_scope.py", "test_study_storage.py"),
    "test_tune_sweeps.py",
    *("test_tracking.py", "test_study_report.py"),
    *("test_own_module.py", "test_on_gpu.py", "test_out_of_memory.py", "test_unlabelled.py"),
    *("test_evaluate.py", "test_errors_after_training.py", "test_hydra_flags.py"),
    *("test_pretrained.py", "test_train_command.py", "test_folders.py", "test_cluster.py"),
    *("test_faulty_networks.py", "test_own_network.py", "test_compare.py", "test_slurm.py"),
    *("test_regressors.py", "test_habits.py", "test_short_recipe.py"),
)


def pytest_configure():
    from premov.process import tune_process

    tune_process()


@pytest.hookimpl(tryfirst=True)  # before -m deselects
def pytest_collection_modifyitems(config, items):
    rank = {name: i for i, name in enumerate(SLOW_FILES)}
    for item in items:
        if item.path.name in rank:
            item.add_marker(pytest.mark.slow)
    if hasattr(config, "workerinput"):
        items.sort(key=lambda item: rank.get(item.path.name, len(rank)))


def pytest_collection_finish():
    """What has been imported lives to the end, so no later collection needs to walk it."""
    gc.collect()
    gc.freeze()


def pytest_unconfigure():
    gc.unfreeze()  # or extension modules report the frozen objects as leaks


@pytest.fixture(scope="session")
def real_data():
    """The folder of public recordings, which is not part of the repository."""
    if not REAL_DATA:
        pytest.skip("PREMOV_TEST_DATA does not name the folder of real recordings")
    return REAL_DATA


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["PREMOV_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session", autouse=True)
def skip_without_torchscript():
    """Under torch 2.16 and later, a test is skipped when it comes to need TorchScript."""
    import torch

    from premov.deploy import export, torchscript_file

    def skip(*_, **__):
        pytest.skip(f"torch {torch.__version__} has no TorchScript")

    with pytest.MonkeyPatch.context() as patch:
        if not torchscript_file.has_torchscript():
            for name in ("load", "trace_module"):
                patch.setattr(torch.jit, name, skip, raising=False)
            for module in (export, torchscript_file):
                patch.setattr(module, "require_torchscript", skip)
        yield


@pytest.fixture(autouse=True)
def private_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def planted():
    """Makes small recordings in which C3 carries x, and C4 carries y, ``lead_s`` early."""
    import mne
    import numpy as np
    from scipy.ndimage import gaussian_filter1d

    from premov import InMemory, Recording, Targets, Trial

    channels = ["Fp1", "Fp2", "F7", "F8", "C3", "Cz", "C4", "Pz"]

    def recording(subject, run, sfreq, lead_s, n_trials, seed):
        rng = np.random.default_rng([seed, subject, run])
        n, lead = round((3 * n_trials + 2) * sfreq), round(lead_s * sfreq)
        path = gaussian_filter1d(rng.normal(size=(2, n + lead)), 0.12 * sfreq)
        path /= path.std()
        eeg = rng.laplace(size=(len(channels), n)) + 50 * rng.normal(size=(len(channels), 1))
        eeg[[4, 6]] += path[:, lead:]
        raw = mne.io.RawArray(1e-5 * eeg, mne.create_info(channels, sfreq, "eeg"), verbose="error")
        targets = Targets(20 + 5 * path[:, :n], ("x", "y"), ("cm", "cm"))
        trials = tuple(Trial(i + 1, 2 + 3 * i, 4 + 3 * i) for i in range(n_trials))
        return Recording(raw, f"S{subject}", f"R{run}", f"R{run}", targets, trials, simulated=True)

    def dataset(n_subjects=1, n_runs=3, sfreq=200.0, lead_s=0.1, n_trials=6, seed=0):
        return InMemory(
            recordings=tuple(
                recording(subject + 1, run + 1, sfreq, lead_s, n_trials, seed)
                for subject in range(n_subjects)
                for run in range(n_runs)
            )
        )

    return dataset


@pytest.fixture(scope="session")
def quick():
    """Makes the settings of a short run: presets by keyword, and other keys in ``changes``."""
    from premov import configure

    short = {"audit": False, "report": False, "checkpoint_dir": None, "trainer.max_epochs": 2}

    def settings(changes=None, **presets):
        return configure(**{"preprocess": "causal", **presets}).replace(short | (changes or {}))

    return settings


@pytest.fixture(scope="session")
def lifts():
    """Makes a recording of lifts from 5 to 25 cm, each held for 2 s, which C3 carries."""
    import mne
    import numpy as np

    from premov import Recording, Targets, Trial

    channels = ["Fz", "Cz", "C3", "C4", "Pz", "Oz"]

    def recording(run, n_trials=10, rest_s=3):
        rng = np.random.default_rng(run)
        onsets = 3 + np.cumsum(np.r_[0, 4 + rest_s + rng.random(n_trials - 1)]).round(1)
        time_s = np.arange(round((onsets[-1] + 4 + rest_s) * 200)) / 200

        def height(t):
            return sum(np.interp(t - at, [0, 1, 3, 4], [0, 20, 20, 0]) for at in onsets)

        eeg = 6 * rng.normal(size=(len(channels), len(time_s))) + 300 * rng.normal(size=(6, 1))
        eeg[2] += height(time_s + 0.15)
        raw = mne.io.RawArray(1e-6 * eeg, mne.create_info(channels, 200, "eeg"), verbose="error")
        targets = Targets(5 + height(time_s)[None], ("x",), ("cm",))
        trials = tuple(Trial(i + 1, at, at + 4) for i, at in enumerate(onsets))
        return Recording(raw, "S1", f"R{run}", f"R{run}", targets, trials, simulated=True)

    return recording


@pytest.fixture(scope="session")
def device_settings(quick):
    """Makes the settings of a short run of ``experiment=device``."""
    return lambda changes=None: quick(
        {"preprocess.ica": "none", **(changes or {})}, experiment="device"
    )
