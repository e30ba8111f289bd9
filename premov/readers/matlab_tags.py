"""Checking the structure of a MATLAB file. SciPy's reader trusts it, and crashes on damage."""

import math
import mmap
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from premov.readers.guards import check_size

_HEADER_BYTES = 128
# Types of element and classes of matrix, as MathWorks' "MAT-File Format" numbers them
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
_CELL, _STRUCT, _CHAR, _SPARSE, _LAST_NUMERIC = 1, 2, 4, 5, 15
_IS_COMPLEX = 0x800

Bytes = bytes | mmap.mmap


def check_tags(path: Path) -> None:
    """Raise ValueError for a damaged file of versions 5 to 7. Other versions are left alone."""
    with path.open("rb") as file:
        if file.read(_HEADER_BYTES)[124:] != b"\0\1IM":
            return
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            for kind, start, stop in _elements(content, _HEADER_BYTES, len(content)):
                if kind != _COMPRESSED:
                    _check_matrix(content, start, stop)
                    continue
                matrix = _unpacked(path, content[start:stop])
                _check_matrix(matrix, 8, len(matrix))


def _unpacked(path: Path, packed: bytes) -> bytes:
    _, n_bytes = struct.unpack("<II", zlib.decompressobj().decompress(packed, 8))
    check_size(path, 1, n_bytes)
    return zlib.decompressobj().decompress(packed, 8 + n_bytes)


def _elements(content: Bytes, start: int, end: int) -> Iterator[tuple[int, int, int]]:
    """Each element's type, and where its data start and stop."""
    while start + 8 <= end:
        kind, n_bytes = struct.unpack_from("<II", content, start)
        if kind >> 16:  # up to four bytes are stored within the tag
            yield kind & 0xFFFF, start + 4, start + 4 + min(kind >> 16, 4)
            start += 8
            continue
        if start + 8 + n_bytes > end:
            raise ValueError("it is cut short or damaged")
        yield kind, start + 8, start + 8 + n_bytes
        start += 8 + n_bytes + (0 if kind == _COMPRESSED else -n_bytes % 8)


def _check_matrix(content: Bytes, start: int, stop: int) -> None:
    """A matrix holds its flags, its shape, its name, and then values or more matrices."""
    if start == stop:
        return
    parts = list(_elements(content, start, stop))
    nested = [part for part in parts if part[0] == _MATRIX]
    n_plain = sum(part[0] in _PLAIN_TYPES for part in parts)
    if n_plain < 3 or n_plain + len(nested) < len(parts):
        raise ValueError("one of its variables is damaged")
    (flags,) = struct.unpack_from("<I", content, parts[0][1])
    kind = flags & 0xFF
    shape = struct.unpack_from(f"<{(parts[1][2] - parts[1][1]) // 4}i", content, parts[1][1])
    if kind in (_CELL, _STRUCT):
        is_whole = len(shape) > 1 and math.prod(shape) <= stop - start
    elif _CHAR <= kind <= _LAST_NUMERIC:
        n_needed = 6 if kind == _SPARSE else 4
        if flags & _IS_COMPLEX:
            n_needed += 1
        is_whole = len(shape) > 1 and not nested and n_plain >= n_needed
    else:
        is_whole = True  # an object or a function
    if not is_whole:
        raise ValueError("one of its variables is damaged")
    for _, own_start, own_stop in nested:
        _check_matrix(content, own_start, own_stop)
