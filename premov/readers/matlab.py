"""MATLAB files of any version, on disk or in a zip."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from premov.errors import PremovError

MatFile = Path | zipfile.Path


@contextmanager
def read_struct(file: MatFile, name: str, dataset: str) -> Iterator[dict[str, Any]]:
    """The struct ``name``. A field that the block finds missing or misshapen is a clear error."""
    try:
        with file.open("rb") as stream:
            is_hdf5 = stream.read(10) == b"MATLAB 7.3"
        if is_hdf5:
            from pymatreader import read_mat

            content = read_mat(str(file), [name])
        else:
            from scipy.io import loadmat

            source = str(file) if isinstance(file, Path) else io.BytesIO(file.read_bytes())
            content = loadmat(source, variable_names=[name], simplify_cells=True)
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
