"""public_names.txt has each name that a release offered, followed by its arguments in order."""

import inspect
from functools import reduce
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pytest
import torch

import premov

EXAMPLES = Path(__file__).parents[2] / "checkpoints"
LINES = Path(__file__).with_name("public_names.txt").read_text().splitlines()
PATHS = (  # in the released docs, and in stored configs
    "premov.datasets.simulated.Simulated",
    "premov.datasets.simulated_way.write_way_eeg_gal",
    "premov.training.losses.PearsonLoss",
    "premov.cli.main.main",
)


def test_every_released_name_is_there_with_its_arguments():
    decoder = premov.load_decoder(EXAMPLES / "example_format3.ckpt")
    for name, *arguments in map(str.split, LINES):
        owner, _, member = name.partition(".")
        assert owner in premov.__all__
        if member in getattr(getattr(premov, owner), "__dataclass_fields__", ()):
            continue
        is_decoders = owner == "Decoder" and member
        found = (
            getattr(decoder, member) if is_decoders else reduce(getattr, name.split("."), premov)
        )
        if arguments:
            now = [key for key in inspect.signature(found).parameters if key in arguments]
            assert now == arguments, name


@pytest.mark.parametrize("path", PATHS)
def test_a_released_import_path_still_imports(path):
    assert callable(resolve_name(path))


def test_decode_gives_the_rows_of_a_call():
    decoder = premov.load_decoder(EXAMPLES / "example_format1.ckpt")
    eeg = 1e-5 * torch.randn(len(decoder.channels), 900).double()
    np.testing.assert_allclose(decoder.decode(eeg), decoder(eeg), atol=1e-4)


def test_a_model_may_override_the_released_names_of_its_attributes():
    from premov.folds.windows import Shape
    from premov.models.base import Model

    class Released(Model):
        adapting_epochs, whitens_gently = 3, True

        @property
        def reach(self):
            return super().reach + 5

    model = Released(Shape(("C3",), 10, ("x",), 100.0))
    model.frozen_in_adapting = ("first",)
    assert (model.fine_tuning_epochs, model.adapting_epochs) == (3, 3)
    assert (model.has_whitening, model.frozen_layers) == (True, ("first",))
    assert model.receptive_field == 15
