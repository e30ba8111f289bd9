"""A table of finished text, and its Markdown and LaTeX, in which a user's names stay text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

R_MEANING = (
    "the correlation between the decoded and the measured movement. 1 means that they rise and "
    "fall together exactly, and 0 that they are unrelated."
)
_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$"},
    **{"[": "{[}", "]": "{]}", "*": "{*}"},  # or the \\ that ends the row above would take them
}


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""


def number(value: float, spec: str = ".2f") -> str:
    return "n/a" if np.isnan(value) else format(value, f"z{spec}" if spec[0] == "." else spec)


def quantity(value: float, unit: str) -> str:
    return "n/a" if np.isnan(value) else f"{value:.3g} {unit}".strip()


def p_value(p: float) -> str:
    return "<0.001" if p < 0.001 else number(p, ".3f")


def markdown_text(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|$~])", r"\\\1", " ".join(text.split()))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in " ".join(text.split()))


def markdown(table: Table) -> str:
    rows = [table.header, ["---"] * len(table.header), *table.rows]
    lines = [f"| {' | '.join(map(markdown_text, row))} |" for row in rows]
    title, caption = markdown_text(table.title), markdown_text(table.caption)
    return "\n".join([f"## {title}", "", *lines, "", caption, ""])


def latex(table: Table) -> str:
    """A ``table`` float that needs no package."""
    header, *rows = (" & ".join(map(latex_text, r)) + r" \\" for r in [table.header, *table.rows])
    return "\n".join(
        [
            r"\begin{table}",
            r"\centering",
            rf"\caption{{{latex_text(f'{table.title}. {table.caption}')}}}",
            rf"\begin{{tabular}}{{{'l' * len(table.header)}}}",
            *(r"\hline", header, r"\hline", *rows, r"\hline"),
            r"\end{tabular}",
            "\\end{table}\n",
        ]
    )
