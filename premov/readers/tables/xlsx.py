"""Excel's workbooks."""

import warnings
import zipfile
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

from premov.errors import PremovError
from premov.limits import MAX_BYTES
from premov.readers.tables.limits import check_limit


def sheet_rows(path: Path, notes: list[str]) -> Iterator[tuple[int, Sequence[str]]]:
    """Each row of the fullest sheet, as text, with its line number."""
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(path) as archive:
            check_limit(
                path, sum(i.file_size for i in archive.infolist()), MAX_BYTES, "bytes unpacked"
            )
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles
            sheets = load_workbook(file, read_only=True, data_only=True).worksheets
            for sheet in sheets:
                sheet.reset_dimensions()  # some programs state a wrong size
            heads = [list(islice(sheet.values, 200)) for sheet in sheets]
            sizes = [sum(any(cell is not None for cell in row) for row in head) for head in heads]
            sheet = sheets[sizes.index(max(sizes))]
            if sum(map(bool, sizes)) > 1:
                notes.append(f"{path.name} has several sheets, and {sheet.title} was read")
            for line, row in enumerate(sheet.values, 1):
                check_limit(path, line, 2**20, "rows")
                yield line, ["" if cell is None else str(cell) for cell in row]
    except (PremovError, OSError):
        raise
    except Exception as error:  # openpyxl raises many kinds
        raise PremovError(
            f"{path} is damaged, or is no xlsx workbook ({error}). Save it again, or as CSV."
        ) from error
