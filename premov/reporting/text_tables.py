"""Tables of formatted text, and their Markdown and LaTeX, with the user's names escaped."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from textwrap import wrap

import numpy as np

MEAN_ROW = "(mean)"
"""What stands in the subject's column of a row that averages over subjects."""
_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$"},
    **{"[": "{[}", "]": "{]}", "*": "{*}"},  # or the \\ that ends the row above would take them
}
# What fits LaTeX's standard page at \footnotesize, in characters and lines.
_PAGE_WIDTH = 84
_PAGE_LINES = 32
_CELL_WIDTH = 16
_HEADER_WIDTH = 13
_HTML_WIDTH = 112


@dataclass(frozen=True)
class Table:
    """The first ``n_keys`` columns name a row. The last ``n_footer`` rows summarise the others."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    n_keys: int = 1
    n_footer: int = 0


def number(value: float, spec: str = ".2f") -> str:
    return "n/a" if np.isnan(value) else format(value, f"z{spec}" if spec[0] == "." else spec)


def quantity(value: float, unit: str) -> str:
    return "n/a" if np.isnan(value) else f"{value:.3g} {unit}".strip()


def p_value(p: float) -> str:
    return "<0.001" if p < 0.001 else number(p, ".3f")


def terminal_text(text: str) -> str:
    """Blank the control characters, so that no escape code in a name takes effect."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)


def markdown_text(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|$~])", r"\\\1", " ".join(text.split()))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def latex_text(text: str) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in " ".join(text.split()))
    return re.sub("-(?=-)", "-{}", escaped)  # two hyphens would become a dash


def markdown(table: Table) -> str:
    rows = [table.header, ["---"] * len(table.header), *table.rows]
    lines = [f"| {' | '.join(map(markdown_text, row))} |" for row in rows]
    title, caption = markdown_text(table.title), markdown_text(table.caption)
    return "\n".join([f"## {title}", "", *lines, "", caption, ""])


def page_wide(table: Table) -> list[Table]:
    """Split a table into parts that fit the HTML page, each with the key columns."""
    widths = [
        # The page wraps the headings, and the cells that are long.
        max(min(len(text), 22) for text in [*name.split(), *cells, ""]) + 2
        for name, *cells in zip(table.header, *table.rows, strict=True)
    ]
    groups = _column_groups(widths, table.n_keys, _HTML_WIDTH)
    return [
        replace(
            table,
            title=table.title if columns is groups[0] else f"{table.title}, continued",
            header=[table.header[i] for i in columns],
            rows=[[row[i] for i in columns] for row in table.rows],
            caption=table.caption if columns is groups[-1] else "",
        )
        for columns in groups
    ]


def latex(table: Table) -> str:
    """Render a ``table`` float that needs no package, continued over pages if it is too large."""
    tabulars = _tabulars(table)
    floats: list[str] = []
    for page in _pack([height for _, height in tabulars], _PAGE_LINES):
        caption = [_caption(f"{table.title}. {table.caption}")]
        if floats:
            caption = [r"\addtocounter{table}{-1}", _caption(f"{table.title}, continued.")]
        style = r"\footnotesize\setlength{\tabcolsep}{4pt}"
        floats.append(_float("table", [*caption, style, *(tabulars[i][0] for i in page)]))
    return "\n".join(floats)


def latex_figure(file: str, caption: str) -> str:
    """Render a ``figure`` float, which needs the package graphicx."""
    graphic = rf"\includegraphics[width=\linewidth,height=0.7\textheight,keepaspectratio]{{{file}}}"
    return _float("figure", [graphic, _caption(caption)])


def _tabulars(table: Table) -> list[tuple[str, int]]:
    """Split the table into pieces that fit a page, each with the key columns and its height."""
    header = [_wrap(name, _HEADER_WIDTH) for name in table.header]
    rows = [[_wrap(cell, _CELL_WIDTH) for cell in row] for row in table.rows]
    widths = [max(map(len, chain(*cells))) + 2 for cells in zip(header, *rows, strict=True)]
    n_body = len(rows) - table.n_footer
    pieces = []
    for columns in _column_groups(widths, table.n_keys, _PAGE_WIDTH):
        heights = [max(len(row[i]) for i in columns) for row in rows]
        for part in _pack(heights, _PAGE_LINES):
            lines = [r"\par\medskip", rf"\begin{{tabular}}{{{'l' * len(columns)}}}"]
            for index, row in [(0, header), *((i, rows[i]) for i in part)]:
                if index in (0, *part[:1], n_body):  # above the header, the body and the footer
                    lines.append(r"\hline")
                lines.append(" & ".join(_cell(row[i]) for i in columns) + r" \\")
            text = "\n".join([*lines, r"\hline", r"\end{tabular}"])
            pieces.append((text, sum(heights[i] for i in part) + 3))
    return pieces


def _float(kind: str, lines: Sequence[str]) -> str:
    return "\n".join([rf"\begin{{{kind}}}", r"\centering", *lines, rf"\end{{{kind}}}", ""])


def _caption(text: str) -> str:
    return rf"\caption{{{latex_text(text)}}}"


def _wrap(text: str, width: int) -> list[str]:
    return wrap(text, width, break_long_words=False, break_on_hyphens=False) or [""]


def _cell(lines: Sequence[str]) -> str:
    texts = [re.sub(r"(?<![\w-])-(?=\d+\.\d)", "$-$", latex_text(line)) for line in lines]
    stacked = r" \\ ".join(texts)
    return rf"\begin{{tabular}}[t]{{@{{}}l@{{}}}}{stacked}\end{{tabular}}" if texts[1:] else stacked


def _column_groups(widths: Sequence[int], n_keys: int, capacity: int) -> list[list[int]]:
    groups = _pack(widths[n_keys:], capacity - sum(widths[:n_keys]))
    return [[*range(n_keys), *(n_keys + i for i in group)] for group in groups]


def _pack(sizes: Sequence[int], capacity: int) -> list[list[int]]:
    """Group the indices of ``sizes``, in order, so that each group's sum fits ``capacity``."""
    parts: list[list[int]] = [[]]
    for i in range(len(sizes)):
        if parts[-1] and sum(sizes[j] for j in (*parts[-1], i)) > capacity:
            parts.append([])
        parts[-1].append(i)
    return parts
