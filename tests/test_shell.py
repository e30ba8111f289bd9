"""A printed override reaches Hydra as it was meant, through sh and through Windows' shells."""

import shlex
import subprocess

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from premov import configure, shell

VALUES = ["C:\\My data (2)\\EEG\\", "{run}_eeg.csv", "*.edf", "Müller's", ["C3", "EEG C4", "007"]]


def by_hydra(argument):
    return OverridesParser.create().parse_override(argument).value()


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(shell, "_is_windows", lambda: True)


@pytest.mark.parametrize("value", VALUES)
def test_sh_passes_an_override_on(value):
    (argument,) = shlex.split(shell.override("key", value))
    assert by_hydra(argument) == value


@pytest.mark.parametrize("value", VALUES)
def test_on_windows_an_override_is_one_word_in_double_quotes(value, windows):
    typed = shell.override("key", value)
    assert typed[0] == typed[-1] == '"' and typed.count('"') == 2
    assert by_hydra(typed[1:-1]) == value


@pytest.mark.parametrize("path", ["C:\\data\\run", "C:\\My data\\run", "C:\\My data\\"])
def test_on_windows_a_path_is_quoted_as_python_would_quote_it(path, windows):
    assert shell.quoted(path) == subprocess.list2cmdline([path])


def test_on_windows_neither_shell_reads_a_word_as_its_own_syntax(windows):
    assert shell.quoted("R&D") == '"R&D"'
    assert shell.quoted("cost$US's") == "'cost$US''s'"


def test_channels_with_any_name_can_be_left_out():
    (argument,) = shlex.split(shell.excluding(["12", "EEG C3"]))
    settings = configure().replace({"preprocess.exclude": by_hydra(argument)})
    assert settings.preprocess.exclude == ("12", "EEG C3")
