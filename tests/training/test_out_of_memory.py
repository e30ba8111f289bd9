"""Running out of memory gives the remedy that suits where it happened, and no traceback."""

import os
import signal

import numpy as np
import pytest
import torch
from torch import nn
from torch.multiprocessing import ProcessExitedException, ProcessRaisedException

import premov
from premov import PremovError
from premov.limits import memory_errors

PLAIN = {"preprocess.ica": "none", "trainer.accelerator": "cpu", "refit": False}


def fail(_, how):
    if how == "gpu":
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")
    if how == "cublas":
        raise RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate`")
    if how == "torch":
        torch.empty(2**60, dtype=torch.uint8)
    if how == "numpy":
        np.empty(2**60, np.uint8)
    if how == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    if how == "exit":
        os._exit(3)
    raise RuntimeError("my bug")  # this line of the traceback says "out of memory"


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize(
    ("how", "raised", "words"),
    [
        ("gpu", PremovError, r"^The GPU ran out of memory\. Lower trainer\.batch_size\.$"),
        ("cublas", PremovError, "^The GPU ran out of memory"),
        ("torch", PremovError, r"^A training process ran out of memory.*trainer\.devices"),
        ("numpy", PremovError, r"^A training process ran out of memory.*trainer\.devices"),
        ("killed", PremovError, r"^A training process was killed.*trainer\.devices"),
        ("exit", ProcessExitedException, "exit code 3"),
        ("bug", ProcessRaisedException, "my bug"),
    ],
)
def test_only_a_workers_lack_of_memory_is_explained(how, raised, words):
    with pytest.raises(raised, match=words), memory_errors():
        torch.multiprocessing.start_processes(fail, (how,), start_method="fork")


class FullInWorker(nn.Conv1d):
    def __init__(self, n_chans, n_outputs):
        super().__init__(n_chans, n_outputs, 3)

    def forward(self, x):
        if torch.distributed.is_initialized():
            fail(0, "gpu")
        return super().forward(x)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_ddp_worker_that_runs_out_of_memory_fails_the_run_with_the_remedy(planted, quick):
    settings = quick(PLAIN | {"trainer.strategy": "ddp_fork"}, model=FullInWorker)
    with pytest.raises(PremovError, match=r"^The GPU ran out of memory\. Lower trainer"):
        premov.train(planted(n_runs=1), settings, "run")


def test_scoring_is_not_blamed_on_the_batch_size(planted, quick, monkeypatch):
    dataset, settings = planted(n_runs=1), quick(PLAIN, model="premovnet_mlp")
    premov.train(dataset, settings, "run")
    monkeypatch.setattr("premov.deploy.decoder.Predictor.in_units", lambda *_: fail(0, "gpu"))
    for command in (
        lambda: premov.train(dataset, settings, "again"),
        lambda: premov.evaluate("run", dataset, "scored"),
        lambda: premov.predict(premov.load_decoder("run"), dataset.recordings[0]),
    ):
        with pytest.raises(PremovError, match=r"It was scoring.*trainer\.accelerator=cpu"):
            command()
