import inspect
import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import premov
from premov.cli.main import main
from premov.config.settings import Settings
from premov.errors import PremovError
from premov.folds.loading import load_subject
from premov.preprocessing import cache
from premov.preprocessing.cache import cache_entries, cached, file_hash
from premov.preprocessing.prepare import prepare
from premov.preprocessing.spatial import whitening
from premov.storage.hashes import fingerprint


@pytest.fixture
def compute(tmp_path, monkeypatch):
    monkeypatch.setenv("PREMOV_CACHE", str(tmp_path / "cache"))

    def counted():
        counted.calls += 1
        time.sleep(0.02)
        return {"a": np.arange(1000.0), "b": np.ones(3)}

    counted.calls = 0
    return counted


def test_concurrent_jobs_compute_an_entry_once(compute):
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: cached("test", "key", compute), range(4)))
    assert compute.calls == 1
    assert all(arrays["a"][-1] == 999 for arrays in results)


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-30], lambda b: b[:4000] + b"\xff" + b[4001:]]
)
def test_a_damaged_entry_is_rebuilt(compute, damage):
    cached("test", "key", compute)
    (entry,) = cache_entries()
    entry.write_bytes(damage(entry.read_bytes()))
    np.testing.assert_array_equal(cached("test", "key", compute)["a"], np.arange(1000))
    cached("test", "key", compute)
    assert compute.calls == 2


def test_a_file_is_known_by_its_content(tmp_path):
    file = tmp_path / "eeg.bin"
    file.write_bytes(b"abc")
    before = fingerprint(file)
    file.write_bytes(b"abd")
    assert fingerprint(file) != before
    file.write_bytes(b"abc")
    assert fingerprint(file) == before


def test_a_cache_that_cannot_be_written_is_no_error(compute, tmp_path):
    (tmp_path / "cache").write_text("a file, not a folder")
    assert cached("test", "key", compute)["b"].sum() == 3


def test_users_can_see_and_clear_it(compute, tmp_path, capsys):
    cached("test", "key", compute)
    (tmp_path / "cache" / "mine.npz").write_text("not premov's")
    main(["cache"])
    assert "1 entries" in capsys.readouterr().out
    main(["cache", "--clear"])
    assert [file.name for file in (tmp_path / "cache").glob("*.npz")] == ["mine.npz"]


def test_a_files_hash_is_remembered_until_it_is_written_however_well_hidden(compute, tmp_path):
    file, seen = tmp_path / "eeg.bin", set()
    for value in range(5):  # in quick succession, with one size and one modification time
        file.write_bytes(bytes([value]) * 100)
        os.utime(file, ns=(10**18, 10**18))
        assert file_hash([file], remember=True) == fingerprint(file)
        seen.add(file_hash([file], remember=True))
    assert len(seen) == len(cache_entries()) == 5


def test_a_file_that_grows_while_it_is_hashed_is_refused(compute, tmp_path, monkeypatch):
    file = tmp_path / "eeg.bin"
    file.write_bytes(b"a")
    monkeypatch.setattr(cache, "fingerprint", lambda *parts: str(file.write_bytes(b"ab")))
    with pytest.raises(PremovError, match="changed while"):
        file_hash([file], remember=False)


def test_the_code_that_makes_an_entry_is_part_of_its_key(monkeypatch):
    monkeypatch.setattr(cache, "fingerprint", lambda *parts: parts)
    hashed = {part for part in cache._code_hash.__wrapped__() if isinstance(part, Path)}
    assert set(Path(premov.checks.__file__).parent.glob("*.py")) <= hashed
    for function in (Settings, whitening, load_subject, prepare, file_hash, premov.Recording):
        assert Path(inspect.getfile(function)) in hashed
