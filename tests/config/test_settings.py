import dataclasses
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import premov
from premov import compat
from premov.config.typed import plain
from premov.evaluation.across_runs.run_settings import flatten


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("seed", True, "seed is True. Set it to a whole number."),
        ("seed", "5", "seed is 5. Set it to a whole number."),
        ("seed", 1.0, "seed is 1.0. Set it to a whole number."),
        ("audit", 1, "audit is 1. Set it to true or false."),
        ("window.lag_ms", True, "window.lag_ms is True. Set it to a number."),
        ("window.lag_ms", float("inf"), "window.lag_ms is inf. Set it to a number."),
        ("window.lag_ms", None, "window.lag_ms is None. Set it to a number."),
        ("window.gap_ms", -1, "Set it to 0 or more."),
        ("window", 3, "window is 3. Set it to a mapping"),
        ("window.lag", 3, "Did you mean window.lag_ms?"),
        ("preprocess.ica", "eye", "Set it to one of eyes, eyes_muscle, none."),
        ("preprocess.band_hz", 3, "preprocess.band_hz is 3. Set it to a list of 2 values."),
        ("preprocess.band_hz", [1, "x"], "preprocess.band_hz is x. Set it to a number."),
        ("preprocess.channels", [["C3"]], "Set it to text."),
        ("checkpoint_dir", False, "checkpoint_dir is False. Set it to text."),
        ("trainer.devices", 0, "Set it to a number above 0, a list, or auto."),
        ("trainer.devices", "many", "Set it to a number above 0, a list, or auto."),
        ("trainer.precision", "half", "Set it to one of 32-true"),
        ("trainer.max_tim", "00:01:00:00", "Did you mean trainer.max_time?"),
        ("logger.name", "mlflow", "give logger._target_"),
        ("logger.save_dir", "logs", "There is no setting logger.save_dir"),
        ("optimizer", {"name": "lion"}, "optimizer._target_ is missing"),
        ("scheduler.gamma", 0.5, "choose another preset with scheduler=NAME"),
    ],
)
def test_a_wrong_value_is_refused_with_its_remedy(key, value, message):
    with pytest.raises(premov.PremovError, match=re.escape(message)):
        premov.configure().replace({key: value})


def test_values_take_the_types_of_their_fields():
    changes = {"preprocess.channels": 1, "window.lag_ms": 100, "checkpoint_dir": "~/kept"}
    settings = premov.configure().replace(changes)
    assert settings.preprocess.channels == ("1",)
    assert repr(settings.window.lag_ms) == "100.0"
    assert settings.checkpoint_dir == Path.home() / "kept"


@pytest.mark.parametrize("devices", [2, -1, [0, 2], "0,2", "auto"])
def test_the_trainer_takes_what_lightning_takes(devices):
    changes = {"devices": devices, "precision": 64, "strategy": "fsdp", "gradient_clip_val": 1}
    settings = premov.configure().replace({f"trainer.{k}": v for k, v in changes.items()})
    assert settings.trainer.extra == {"gradient_clip_val": 1}
    assert changes.items() <= plain(settings)["trainer"].items()


def test_settings_without_further_trainer_arguments_do_not_import_lightning():
    script = "import sys, premov; premov.configure(); sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_a_users_class_keeps_all_its_arguments_and_gets_a_name():
    logger = {"_target_": "mine.Diary", "project": "rats", "every": 2}
    settings = premov.configure().replace({"logger": logger, "loss": {"_target_": "mine.Loss"}})
    assert (settings.logger.name, settings.logger.options) == ("Diary", logger)
    assert plain(settings)["logger"] == {"name": "Diary", **logger}
    assert settings.loss["name"] == "Loss"


def test_the_defaults_of_newer_fields_are_those_of_conf():
    settings = premov.configure()
    newer = ("optimizer", "scheduler", "loss")
    released = {key: value for key, value in vars(settings).items() if key not in newer}
    assert premov.Settings(**released) == settings
    assert dataclasses.replace(settings, seed=1) == settings.replace({"seed": 1})


def test_a_released_config_is_completed_to_one_of_today():
    (file,) = Path(__file__).parents[1].glob("release/98b9b91/sweep/*/config.yaml")
    stored = yaml.safe_load(file.read_text())
    completed = compat.run_config(stored)
    assert completed["model"] == {"name": "mlr"}
    today = plain(premov.Settings.from_plain(completed))
    assert {key: completed[key] for key in today} == today


@pytest.mark.parametrize(
    ("key", "value", "is_pooled"),
    [
        ("seed", 1, True),
        ("logger.project", "rats", True),
        ("trainer.devices", [0, 1], True),
        ("split.seed", 1, False),
        ("trainer.precision", 64, False),
        ("optimizer.lr", 0.1, False),
        ("window.gap_ms", 50, False),
    ],
)
def test_only_settings_that_decide_a_result_tell_conditions_apart(key, value, is_pooled):
    settings = premov.configure()
    changed = settings.replace({key: value})
    assert (flatten(plain(changed)) == flatten(plain(settings))) is is_pooled
