"""A sweep's leader, time left, folder names and GPUs, with no training."""

import re
from contextvars import Context
from pathlib import Path

import pytest
from omegaconf import OmegaConf

from premov.cli.application import parse_overrides
from premov.cli.job_folders import JobNames, claim
from premov.cli.outcomes import Outcome
from premov.cli.progress import Progress
from premov.storage.gpu_slots import gpu_slot, sharing_gpus


def job(words, seconds=60, **scores):
    return Outcome("x", "finished", "", words.split(), seconds, "r", scores)


def lines(*jobs, n_jobs=None):
    return Progress(Path(), n_jobs, live=False).update(dict(enumerate(jobs)), with_standing=True)


def test_the_leader_is_a_setting_by_its_mean_over_seeds():
    scores = {"model=a seed=0": 0.9, "model=a seed=1": 0.1, "model=b seed=0": 0.6}
    said = lines(*(job(words, S1=score) for words, score in scores.items()))
    assert "Leader" not in said[1]
    assert said[2].endswith("Leader of 2: model=b (r 0.600).")


def test_a_setting_that_has_finished_only_the_easy_subject_does_not_lead():
    said = lines(
        job("model=a data.subjects=1", S1=0.8),
        job("model=a data.subjects=2", S2=0.2),
        job("model=b data.subjects=1", S1=0.7),
        job("model=b data.subjects=2", S2=0.1),
        job("model=c data.subjects=1", S1=0.75),
    )
    assert said[-1].endswith("Leader of 2: model=a (r 0.500).")


def test_settings_on_another_task_are_not_ranked_together():
    said = lines(
        job("model=a split=kfold", S1=0.9),
        job("model=a split=holdout", S1=0.2),
        job("model=b split=holdout", S1=0.3),
    )
    assert "Leader" not in said[1]
    assert said[2].endswith("Leader of 2: model=b split=holdout (r 0.300).")


def test_the_time_left_counts_parallel_jobs_and_not_those_that_were_skipped(monkeypatch):
    monkeypatch.setattr("time.monotonic", lambda: 0)
    said = lines(job("seed=0", None, S1=0.5), job("seed=1", 600, S1=0.5), n_jobs=8)
    assert said[0] == "[1/8] seed=0 has already finished: validation r 0.500."
    assert said[1].endswith("About 60 min left.")
    progress = Progress(Path(), 7, live=False)
    progress.update({number: Outcome("x", "running") for number in range(3)}, True)
    assert progress.update({0: job("seed=0", 600)}, True)[0].endswith("About 20 min left.")


def folders(*words):
    """Name and claim the folder of each value of the last word."""
    parsed, node, found = parse_overrides(words), OmegaConf.create({"dir": "sweep"}), []
    for value in parsed[-1].sweep_string_iterator():
        overrides = [*words[:-1], f"{parsed[-1].get_key_element()}={value}"]
        found.append(Path("sweep", JobNames.of(parsed).folder(overrides, _parent_=node)))
    for folder, value in zip(found, parsed[-1].sweep_string_iterator(), strict=True):
        folder.mkdir(parents=True, exist_ok=True)  # only now, as with parallel jobs
        assert claim(folder, [*words[:-1], f"{parsed[-1].get_key_element()}={value}"])
    return [folder.name for folder in found]


def test_a_folder_names_the_swept_values_alone():
    assert folders("seed=3", "+model.hidden=[8],[8,4]") == ["model.hidden=8", "model.hidden=8+4"]


@pytest.mark.parametrize(
    "values", ["a/b,a_b,'a:b'", "Cz,CZ", "1,[1]", "../..,..", f"{'x' * 90}1,{'x' * 90}2"]
)
def test_folders_are_safe_and_distinct_on_any_system(values):
    names = folders(f"data.root={values}")
    assert len({name.casefold() for name in names}) == values.count(",") + 1
    assert all(re.fullmatch(r"[\w.=+~-]{1,72}(?<!\.)", name) for name in names)


def test_a_changed_fixed_override_gets_other_folders_and_each_finds_its_own_again():
    commands = [["seed=0"], ["seed=1"], [], ["seed=0", "threads=4"], ["seed=1"]]
    found = [folders(*fixed, "model=a,b")[0] for fixed in commands]
    assert found == ["model=a", "model=a,seed=1", "model=a_2", "model=a", "model=a,seed=1"]
    assert folders("model=a", "seed=1,2") == ["model=a,seed=1", "seed=2"]


def test_a_job_takes_the_lowest_gpu_slot_that_is_free():
    def start():
        context, block = Context(), sharing_gpus(Path("slots"))
        context.run(block.__enter__)
        return context.run(gpu_slot), lambda: context.run(block.__exit__, None, None, None)

    slots, ends = zip(start(), start(), start(), strict=True)
    ends[1]()
    slot, end = start()
    assert (*slots, slot) == (0, 1, 2, 1)
    for finish in (ends[0], ends[2], end):
        finish()
