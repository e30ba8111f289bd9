import os
from pathlib import Path

import pytest

# Set before any of these libraries is imported: the tests stay on this machine, a thread each.
os.environ.update(
    WANDB_MODE="offline",
    WANDB_ERROR_REPORTING="false",
    MPLBACKEND="agg",
    OMP_NUM_THREADS="1",
    OPENBLAS_NUM_THREADS="1",
    MKL_NUM_THREADS="1",
)
REAL_DATA = os.environ.get("PREMOV_TEST_DATA") and Path(os.environ["PREMOV_TEST_DATA"]).resolve()


@pytest.fixture(scope="session")
def real_data():
    """The folder of public recordings, which is not part of the repository."""
    if not REAL_DATA:
        pytest.skip("PREMOV_TEST_DATA does not name the folder of real recordings")
    return REAL_DATA


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["PREMOV_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def private_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
