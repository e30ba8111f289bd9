"""MATLAB files of any version, on disk or in a zip."""

import io
import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from premov.errors import PremovError

MatFile = Path | zipfile.Path


def variable_sizes(path: Path) -> dict[str, int]:
    """How many values each variable holds, without reading them. A struct counts as one."""
    if _is_hdf5(path):
        import h5py

        with h5py.File(path) as file:
            return {name: getattr(item, "size", 1) for name, item in file.items()}
    from scipy.io import whosmat

    return {name: math.prod(shape) for name, shape, _ in whosmat(path)}


def read_variables(file: MatFile, names: list[str] | None = None) -> dict[str, Any]:
    """Those named, or all. A struct is a dictionary."""
    if _is_hdf5(file):
        from pymatreader import read_mat

        return dict(read_mat(str(file), names))
    from scipy.io import loadmat

    source = str(file) if isinstance(file, Path) else io.BytesIO(file.read_bytes())
    return dict(loadmat(source, variable_names=names, simplify_cells=True))


def _is_hdf5(file: MatFile) -> bool:
    with file.open("rb") as stream:
        return stream.read(10) == b"MATLAB 7.3"


@contextmanager
def read_struct(file: MatFile, name: str, dataset: str) -> Iterator[dict[str, Any]]:
    """The struct ``name``. A field that the block finds missing or misshapen is a clear error."""
    try:
        content = read_variables(file, [name])
    except Exception as error:  # the readers raise many kinds
        raise PremovError(
            f"{file} is cut short, damaged or no MATLAB file ({error}). Download it again."
        ) from error
    struct = content.get(name)
    if isinstance(struct, list) and struct and isinstance(struct[0], dict):  # as pymatreader has it
        struct = {key: [item[key] for item in struct] for key in struct[0]}
    try:
        if not isinstance(struct, dict):
            raise KeyError(name)
        yield struct
    except (LookupError, TypeError, ValueError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise PremovError(
            f"{file} is not laid out as in {dataset}: {cause}. Use the dataset's original file."
        ) from error
