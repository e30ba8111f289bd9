"""Reading MATLAB files of any version, on disk or in a zip archive."""

import io
import math
import mmap
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from premov.errors import PremovError
from premov.readers.guards import check_size

_HEADER_BYTES = 128
# Data types and array classes, as numbered in MathWorks' "MAT-File Format"
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
_CELL, _STRUCT, _CHAR, _SPARSE, _LAST_NUMERIC = 1, 2, 4, 5, 15
_IS_COMPLEX = 0x800

Bytes = bytes | mmap.mmap

MatFile = Path | zipfile.Path


def read_variables(file: MatFile, names: list[str] | None = None) -> dict[str, Any]:
    """Read the named variables, or all of them. Structs become dictionaries."""
    if _is_hdf5(file):
        from pymatreader import read_mat

        return dict(read_mat(str(file), names))
    from scipy.io import loadmat

    source = str(file) if isinstance(file, Path) else io.BytesIO(file.read_bytes())
    return dict(loadmat(source, variable_names=names, simplify_cells=True))


@contextmanager
def read_struct(file: MatFile, name: str, dataset: str) -> Iterator[dict[str, Any]]:
    """Yield the fields of the struct ``name``.

    If the block finds a field missing or of the wrong shape, the exception becomes a `PremovError`
    that says the file is not laid out as in ``dataset``.
    """
    try:
        content = read_variables(file, [name])
    except Exception as error:  # SciPy and h5py raise many exception types
        raise PremovError(
            f"{file} is cut short, damaged or no MATLAB file ({error}). Download it again."
        ) from error
    fields = content.get(name)
    if isinstance(fields, list) and fields and isinstance(fields[0], dict):
        # SciPy returns a struct array as a list of dicts, and pymatreader as a dict of lists.
        fields = {key: [item[key] for item in fields] for key in fields[0]}
    try:
        if not isinstance(fields, dict):
            raise KeyError(name)
        yield fields
    except (LookupError, TypeError, ValueError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise PremovError(
            f"{file} is not laid out as in {dataset}: {cause}. Use the dataset's original file."
        ) from error


def variable_sizes(path: Path) -> dict[str, int]:
    """Count each variable's values without reading them. A struct counts as one."""
    if _is_hdf5(path):
        import h5py

        with h5py.File(path) as file:
            return {name: getattr(item, "size", 1) for name, item in file.items()}
    from scipy.io import whosmat

    return {name: math.prod(shape) for name, shape, _ in whosmat(path)}


def check_tags(path: Path) -> None:
    """Raise ValueError if a v5 to v7 file is damaged. Other versions are not checked.

    SciPy can crash the process on a damaged element tag.
    """
    with path.open("rb") as file:
        if file.read(_HEADER_BYTES)[124:] != b"\0\1IM":
            return
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            for data_type, start, stop in _elements(content, _HEADER_BYTES, len(content)):
                if data_type != _COMPRESSED:
                    _check_matrix(content, start, stop)
                    continue
                matrix = _decompress(path, content[start:stop])
                _check_matrix(matrix, 8, len(matrix))


def _decompress(path: Path, compressed: bytes) -> bytes:
    _, n_bytes = struct.unpack("<II", zlib.decompressobj().decompress(compressed, 8))
    check_size(path, 1, n_bytes)
    return zlib.decompressobj().decompress(compressed, 8 + n_bytes)


def _elements(content: Bytes, start: int, end: int) -> Iterator[tuple[int, int, int]]:
    """Yield each data element's type, and the start and stop offsets of its data."""
    while start + 8 <= end:
        data_type, n_bytes = struct.unpack_from("<II", content, start)
        if data_type >> 16:  # small data element format: up to four bytes, stored within the tag
            yield data_type & 0xFFFF, start + 4, start + 4 + min(data_type >> 16, 4)
            start += 8
            continue
        if start + 8 + n_bytes > end:
            raise ValueError("it is cut short or damaged")
        yield data_type, start + 8, start + 8 + n_bytes
        start += 8 + n_bytes + (0 if data_type == _COMPRESSED else -n_bytes % 8)


def _check_matrix(content: Bytes, start: int, stop: int) -> None:
    """Validate a matrix element: its flags, shape and name, then values or nested matrices."""
    if start == stop:
        return
    elements = list(_elements(content, start, stop))
    nested = [element for element in elements if element[0] == _MATRIX]
    n_plain = sum(element[0] in _PLAIN_TYPES for element in elements)
    if n_plain < 3 or n_plain + len(nested) < len(elements):
        raise ValueError("one of its variables is damaged")

    _, flags_start, _ = elements[0]
    _, shape_start, shape_stop = elements[1]
    (flags,) = struct.unpack_from("<I", content, flags_start)
    shape = struct.unpack_from(f"<{(shape_stop - shape_start) // 4}i", content, shape_start)
    array_class = flags & 0xFF
    if array_class in (_CELL, _STRUCT):
        is_valid = len(shape) > 1 and math.prod(shape) <= stop - start
    elif _CHAR <= array_class <= _LAST_NUMERIC:
        n_needed = 6 if array_class == _SPARSE else 4
        if flags & _IS_COMPLEX:
            n_needed += 1
        is_valid = len(shape) > 1 and not nested and n_plain >= n_needed
    else:
        is_valid = True  # an object or a function handle
    if not is_valid:
        raise ValueError("one of its variables is damaged")
    for _, nested_start, nested_stop in nested:
        _check_matrix(content, nested_start, nested_stop)


def _is_hdf5(file: MatFile) -> bool:
    with file.open("rb") as stream:
        return stream.read(10) == b"MATLAB 7.3"
