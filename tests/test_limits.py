"""Absurd sizes are refused in plain words, and large ones that can work are not."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import mne
import numpy as np
import pytest

import premov
from premov import PremovError, limits
from premov.folds.windows import Shape
from premov.models.creation import create_model
from premov.preprocessing.kernels import Kernel, design_filters

ROOT = Path(premov.__file__).parents[1]
SMALL = "train data.subjects=1 data.n_runs=1 data.n_trials=8 audit=false preprocess.ica=none"
DEEP = "[" * 5000 + "]" * 5000
# Each command, and what its refusal must say.
ABSURD = {
    "{small} preprocess.sfreq=1e6": "preprocess.sfreq is 1,000,000 Hz",
    "{small} preprocess.sfreq=1e-6": "preprocess.sfreq=1e-06 lowers",
    "{small} preprocess.highpass_hz=1e-6": "preprocess.highpass_hz, a filter spans 330,000,000",
    "{small} preprocess=causal preprocess.smooth_hz=1e-9": "preprocess.smooth_hz, a filter",
    "{small} preprocess=causal preprocess.lowpass_hz=0.01": "resampling needs at least",
    "{small} preprocess=causal preprocess.band_order=1000": "preprocess.band_order is 1,000",
    "{small} preprocess=causal preprocess.band_order=500": "band_order, the filter is too steep",
    "{small} split.shuffle=true split.repeats=1000000": "split.repeats there are 1,000,000 folds",
    "{small} model=premovnet_mlp model.hidden=[1000000000]": "With model.hidden there are",
    "{small} model=premovnet_mlp model.hidden=[1800000]": "more memory than there is",
    "{small} model=premovnet_mlp ensemble=1000000": "ensemble is 1,000,000",
    "{small} model=ridge window.lag_ms=15000": "window.lag_ms, 1,501 lags of 21 channels",
    "{small} model=mlr window.lag_ms=14000": "29,421 weights needs at least 20.8 GB",
    "{small} -m seed=range(1000000000)": "With seed, the sweep has at least",
    "{small} -m seed=range(0,5,0)": "a range with a step",
    "{small} classify.n_directions=1000000000": "classify.n_directions is",
    "{small} threads=1000000000": "threads is",
    "{small} +model.a={deep}": "model.a is nested too deeply",
    "{small} --config-dir own model=deep": "deep.yaml is nested too deeply",
    "{small} --config-dir own model=interpolated": "interpolated.yaml is nested too deeply",
    "{small} --config-dir own model=itself": "refers to itself",
    "{small} --config-dir own model=aliases": "aliases.yaml has at least",
    "{small} --config-dir own -m model=mlr,aliases": "aliases.yaml has at least",
    "rerun deep_manifest": "run.json is nested too deeply",
    "rerun deep_config": "config.yaml is nested too deeply",
    "inspect slow.edf": "slow.edf has a rate of 0.0001 Hz",
    "train data=files data.root=slow.edf model=csp_lda data.classes=[a,b]": "has a rate of 0.0001",
}


def write_slow_edf(path):
    """Ten records of 999,999 s, each with 100 samples of one channel."""
    fields = [(0, 8), ("", 160), ("01.01.20", 8), ("00.00.00", 8), (512, 8), ("", 44), (10, 8)]
    fields += [(999999, 8), (1, 4), ("C3", 16), ("", 80), ("uV", 8), *[(-99, 8), (99, 8)] * 2]
    fields += [("", 80), (100, 8), ("", 32)]
    header = "".join(str(value).ljust(width) for value, width in fields)
    path.write_bytes(header.encode() + (np.arange(1000) % 99).astype("<i2").tobytes())


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("only Linux caps a process's memory")
    folder = tmp_path_factory.mktemp("absurd")
    write_slow_edf(folder / "slow.edf")
    aliases = "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 9}]\n" for i in range(12))
    presets = {
        "deep": f"a: {DEEP}",
        "interpolated": "a: " + "${" * 5000 + "b" + "}" * 5000,
        "itself": "a: &a [*a]",
        "aliases": f"a0: &a0 [1]\n{aliases}",
    }
    (folder / "own/model").mkdir(parents=True)
    for name, text in presets.items():
        (folder / f"own/model/{name}.yaml").write_text(f"name: mlr\n{text}")
    for name, file in (("deep_manifest", "run.json"), ("deep_config", "config.yaml")):
        shutil.copytree(ROOT / "tests/release/98b9b91/ridge", folder / name)
        (folder / name / file).write_text(DEEP)
    commands = {line: line.format(small=SMALL, deep=DEEP).split() for line in ABSURD}
    done = subprocess.run(
        [sys.executable, str(Path(__file__).with_name("absurd_commands.py"))],
        input=json.dumps(commands), cwd=folder, capture_output=True, text=True, timeout=600,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("command", ABSURD)
def test_an_absurd_command_is_refused_with_its_cause(outcomes, command):
    status, message = outcomes[command]
    assert status == 2, message
    assert ABSURD[command] in message


@pytest.mark.parametrize(
    ("model", "key", "value"),
    [
        ("kalman", "memory_s", 1e308),
        ("long_ridge", "edges_s", [0, 1e308]),
        ("long_ridge", "edges_s", [0, 1e-300]),
        ("fusion_net", "bands_hz", [1e-300, 8]),
        ("fbcsp", "filters_per_class", 10**12),
        ("csp_lda", "n_filters", 10**12),
        ("bandpower_lda", "segment_s", 1e308),
        ("bandpower_lda", "hop_s", 1e308),
        ("causal_net", "history_s", 1e308),
        ("causal_net", "hidden", 10**15),
        ("sequence_net", "history_s", 1e-300),
        ("sequence_net", "crop_s", 1e308),
        ("sequence_net", "hidden", 10**15),
        ("premovnet_cnn_lstm", "lstm", 10**12),
    ],
)
def test_a_model_names_its_absurd_key(model, key, value):
    options = premov.configure(model=model).model | {key: value}
    with pytest.raises(PremovError, match=f"model.{key}"):
        create_model(options, Shape(("C3", "C4"), 100, ("x", "y"), 100.0))


def test_python_refuses_what_is_nested_too_deeply_or_holds_itself(quick):
    deep, endless = [], []
    endless += [endless, endless]
    for _ in range(5000):
        deep = [deep]
    for value in (deep, endless):
        with pytest.raises(PremovError, match=r"model\.options is nested too deeply"):
            quick({"model.options": value})
        with pytest.raises(PremovError, match=r"data\.subjects is nested too deeply"):
            premov.open_dataset("simulated", subjects=value)


def test_a_recording_in_memory_needs_a_possible_rate():
    raw = mne.io.RawArray(np.zeros((1, 9)), mne.create_info(["C3"], 1e-4, "eeg"), verbose="error")
    with pytest.raises(PremovError, match=r"a rate of 0\.0001 Hz"):
        premov.Recording(raw, "S1", "1", "slow")


def test_large_values_that_labs_use_and_keys_with_no_effect_are_accepted(quick):
    changes = {"preprocess.sfreq": 2048, "preprocess.highpass_hz": 0.01}
    changes |= {"preprocess.band_order": 1000, "split.shuffle": True, "split.repeats": 1000}
    settings = quick(changes, preprocess="premovnet", model="ridge", split="kfold")
    assert design_filters(settings.preprocess, 16384.0).sfreq == 2048
    high_density_second = Shape(tuple(map(str, range(256))), 101, ("x",), 100.0)
    create_model(settings.model, high_density_second, ensemble=10**6)


def test_long_kernels_join_as_short_ones_do(monkeypatch):
    first, second = np.random.default_rng(0).normal(size=(2, 50))
    monkeypatch.setattr("premov.preprocessing.kernels._FEW_PRODUCTS", 0)
    joined = Kernel(first, 3).then(Kernel(second, 4))
    np.testing.assert_allclose(joined.taps, np.convolve(first, second), atol=1e-12)
    assert joined.delay == 7


def test_the_manual_states_every_limit():
    page = (ROOT / "docs/reference.md").read_text("utf-8")
    values = {
        name: value for name, value in vars(limits).items() if name.startswith(("MAX", "MIN"))
    }
    assert not [name for name, value in values.items() if f" {value:,}" not in page]
