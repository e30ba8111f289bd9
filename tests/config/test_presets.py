"""Python and the command line compose the same presets."""

import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import MISSING, fields, make_dataclass

import hydra
import pytest
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig

import premov
from premov.cli.main import main
from premov.config import presets
from premov.config.classes import find_class
from premov.config.typed import plain
from premov.resources import CONF
from premov.search.study import Space

PRESETS = sorted(
    (file.parent.name, file.stem) for file in CONF.glob("*/*.yaml") if file.parent.name != "search"
)


@pytest.fixture(scope="module")
def within_application(tmp_path_factory):
    """Each preset's settings from inside a user's @hydra.main, and what became of their Hydra."""
    found = {}

    def state():
        return GlobalHydra.instance().hydra, HydraConfig.instance().cfg, hydra.version.getbase()

    folder = tmp_path_factory.mktemp("application")

    @hydra.main(config_path=str(folder), config_name="config", version_base="1.2")
    def application(config):
        found["before"] = state()
        presets._composed.cache_clear()
        for group, name in PRESETS:
            found[group, name] = premov.configure(**{group: name})
        found["after"] = state()
        found["theirs"] = dict(hydra.compose("config", ["rats=3"]))

    # As in Hydra's tutorial, their schema is called config, like our main file.
    ConfigStore.instance().store("config", make_dataclass("Config", [("rats", int, 2)]))
    quiet = ["hydra/job_logging=none", "hydra/hydra_logging=none"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", ["app", f"hydra.run.dir={folder}", *quiet])
        patch.setenv("HYDRA_FULL_ERROR", "1")
        try:
            application()
        finally:
            del ConfigStore.instance().repo["config.yaml"]
    return found


@pytest.mark.parametrize(("group", "name"), PRESETS)
def test_python_and_the_command_line_give_the_same_settings(
    group, name, within_application, capsys
):
    assert main(["tune", f"{group}={name}", "--cfg"]) == 0
    config = yaml.safe_load(capsys.readouterr().out)
    del config["tune"]
    assert config.pop("search") == presets.search_space(config["model"]["name"])
    settings = premov.Settings.from_plain(config)
    assert settings == within_application[group, name] == premov.configure(**{group: name})
    assert settings.replace({}) == settings


def test_a_users_hydra_is_left_as_it_was(within_application):
    assert within_application["after"] == within_application["before"]
    assert within_application["theirs"] == {"rats": 3}


def test_threads_get_their_own_choices_and_their_own_copies():
    def choose(loss):
        return premov.configure(loss=loss, split="kfold")

    losses = ["l1", "huber"] * 4
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(choose, losses))
    assert [settings.loss["name"] for settings in found] == losses
    found[1].loss["delta"] = 9
    assert choose("huber").loss["delta"] == 1


def test_a_preset_is_composed_once_until_it_is_edited(tmp_path, monkeypatch):
    conf = shutil.copytree(CONF, tmp_path / "conf")
    monkeypatch.setattr(presets, "CONF", conf)
    premov.configure(model="ridge")
    composed = presets._composed.cache_info().misses
    assert premov.configure(model="ridge").model["alpha"] is None
    assert presets._composed.cache_info().misses == composed
    (conf / "model/ridge.yaml").write_text("name: ridge\nalpha: 3")
    assert premov.configure(model="ridge").model["alpha"] == 3


def test_the_command_sees_an_edit_of_a_users_preset_and_forgets_earlier_keys(tmp_path, capsys):
    (tmp_path / "model").mkdir()
    for written, words, alpha in ((1, [], 1), (1, ["model.alpha=5"], 5), (1, [], 1), (2, [], 2)):
        (tmp_path / "model/mine.yaml").write_text(f"name: ridge\nalpha: {written}")
        assert main(["train", "--config-dir", str(tmp_path), "model=mine", *words, "--cfg"]) == 0
        assert yaml.safe_load(capsys.readouterr().out)["model"]["alpha"] == alpha


def test_open_dataset_takes_a_preset_and_keys_that_override_it():
    dataset = premov.open_dataset("simulated_fast_slow_rest", seed=4)
    assert (dataset.task, dataset.n_subjects, dataset.seed) == ("fast_slow_rest", 2, 4)
    assert premov.open_dataset("simulated_pouring", n_subjects=1).find_subjects() == ["S1"]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: premov.configure(modle="ridge"), "Did you mean model?"),
        (lambda: premov.configure(model="rigde"), "Did you mean ridge?"),
        (lambda: premov.open_dataset("simulated_joistick"), "Did you mean simulated_joystick?"),
        (lambda: premov.open_dataset("files"), "data.root has no value"),
    ],
)
def test_a_wrong_choice_names_the_right_one(call, cause):
    with pytest.raises(premov.PremovError, match=cause):
        call()


@pytest.mark.parametrize("name", ["simulated", "way_eeg_gal", "iackd", "files", "bids", "moabb"])
def test_a_data_preset_has_the_defaults_of_its_class(name):
    preset = presets.data_preset(name)
    for field in fields(find_class("premov.datasets", name, "dataset")):
        if field.default is not MISSING:
            assert preset.get(field.name, plain(field.default)) == plain(field.default), field.name


def test_the_optimizer_can_be_searched():
    space = Space({"optimizer": {"momentum": {"low": 0.5, "high": 0.99}}})
    settings = premov.configure(optimizer="sgd").replace(space.changes({"optimizer.momentum": 0.6}))
    assert settings.optimizer["momentum"] == 0.6
