"""PhysioNet's imagined fists: downloaded from a local server, and read in either layout."""

import shlex
import shutil
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread

import numpy as np
import pandas as pd
import pytest

import premov
from premov import PremovError
from premov.cli.main import main
from premov.datasets import fetch


@pytest.fixture
def served(real_data, monkeypatch):
    folder = Path("served/files/eegmmidb/1.0.0/S010")
    shutil.copytree(real_data / "eegmmidb_group/S010", folder, copy_function=shutil.copyfile)
    folder.chmod(0o755)
    handler = partial(SimpleHTTPRequestHandler, directory=Path("served").resolve())
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setattr(fetch, "sleep", lambda _: None)  # between the downloader's tries
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as http:
        address = f"http://127.0.0.1:{http.server_port}/files/eegmmidb/1.0.0/"
        monkeypatch.setattr(fetch, "PHYSIONET_URL", address)
        Thread(target=http.serve_forever, daemon=True).start()
        yield folder
        http.shutdown()


def test_a_damaged_download_is_refused_and_the_next_try_completes_it(served, real_data, capsys):
    whole = (served / "S010R12.edf").read_bytes()
    (served / "S010R12.edf").write_bytes(whole[:-1000])
    assert main(["fetch", "physionet", "--subjects", "10"]) == 2
    assert "run the command again" in capsys.readouterr().err
    assert "only 2 of the runs" in premov.open_dataset("physionet").load("S010")[0].notes[-1]

    (served / "S010R12.edf").write_bytes(whole)
    assert main(["fetch", "physionet", "--subjects", "S010"]) == 0
    recordings = premov.open_dataset("physionet").load("S010")
    assert [recording.name for recording in recordings] == ["S010R04", "S010R08", "S010R12"]
    table = pd.read_csv(real_data / "eegmmidb_group/S010/S010R12_cues.csv")
    values = recordings[2].targets.values[:, (160 * table.time_s).round().astype(int)]
    assert np.mean(table[["active", "side"]] == values.T) > 0.99


@pytest.mark.parametrize("layout", [".", "S010", "MNE-eegbci-data/files/eegmmidb/1.0.0/S010"])
def test_the_advised_command_completes_and_mends_a_folder_in_its_layout(served, layout):
    folder = Path("my data", layout)
    folder.mkdir(parents=True)
    shutil.copy(served / "S010R04.edf", folder)
    dataset = premov.open_dataset("physionet", root="my data")
    command = shlex.split(dataset.load("S010")[0].notes[-1].partition("with: premov")[2])

    (folder / "S010R08.edf").write_bytes((served / "S010R08.edf").read_bytes()[:100])
    with pytest.raises(PremovError, match=r"S010R08\.edf.*premov fetch physionet"):
        dataset.load("S010")
    (served / "S010R04.edf").unlink()  # a valid file is not asked for again
    assert main(command) == 0
    names = ["S010R04.edf", "S010R08.edf", "S010R12.edf"]
    assert sorted(Path("my data").rglob("*.edf*")) == [folder / name for name in names]
    assert (folder / names[1]).read_bytes() == (served / names[1]).read_bytes()
    assert len(dataset.load("S010")) == 3


def test_a_new_subject_gets_a_folder_beside_the_others(served):
    Path("flat/S001").mkdir(parents=True)
    Path("flat/S001/S001R04.edf").touch()
    assert {path.parent for path in fetch.fetch_physionet(Path("flat"), ["10"])} == {
        Path("flat/S010")
    }


def test_fetch_is_not_advised_for_runs_that_it_does_not_download(served):
    note = premov.open_dataset("physionet", root=served, runs=[3, 4]).load("S010")[0].notes[-1]
    assert note.endswith("runs [3] from https://physionet.org/files/eegmmidb/1.0.0/S010/")
    with pytest.raises(PremovError, match=r"physionet\.org") as refusal:
        premov.open_dataset("physionet", root=served, runs=[3, 7]).find_subjects()
    assert "premov fetch" not in note + str(refusal.value)


def test_runs_of_the_feet_and_an_empty_folder_are_clear_errors():
    with pytest.raises(PremovError, match="runs of one fist"):
        premov.open_dataset("physionet", runs=[4, 6])
    with pytest.raises(PremovError, match="premov fetch physionet"):
        premov.open_dataset("physionet").find_subjects()
    assert main(["fetch", "physionet", "--subjects", "110"]) == 2
