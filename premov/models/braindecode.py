"""Any of braindecode's models, as a regressor on the lagged window."""

import warnings
from typing import Any

import numpy as np

from premov.channels import scalp_positions
from premov.config.typed import unknown
from premov.errors import PremovError
from premov.folds.windows import Shape
from premov.models.base import Model
from premov.models.external import built


def braindecode_network(shape: Shape, *, network: str, options: dict[str, Any]) -> Model:
    """``network`` names a class in ``braindecode.models``, and ``options`` are its arguments."""
    models = _models()
    if network not in models:
        raise unknown("braindecode model", network, sorted(models))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # such as of kernels shrunk to fit the window
        return built(shape, models[network], {"chs_info": _channel_info(shape), **options})


def _models() -> dict[str, Any]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            from braindecode.models.util import models_dict
    except (ImportError, OSError) as error:
        raise PremovError(
            f"braindecode cannot be imported ({error}). It loads torchaudio, whose usual wheel "
            "fails beside a CPU-only torch: install both from the same source."
        ) from error
    return dict(models_dict)


def _channel_info(shape: Shape) -> list[dict[str, Any]]:
    """Names and standard positions, which some models need and all need to be traced."""
    places = np.pad(np.nan_to_num(scalp_positions(shape.channels)), ((0, 0), (0, 9)))
    return [{"ch_name": n, "loc": loc} for n, loc in zip(shape.channels, places, strict=True)]
