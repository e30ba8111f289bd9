"""A self-contained HTML page of tables and figures, with each figure also saved as a file."""

import base64
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import jinja2
import matplotlib
from matplotlib.figure import Figure

from premov.reporting.findings import Caution, Finding
from premov.reporting.text_tables import Table
from premov.storage.files import write_bytes, write_text

MEASURED, DECODED, CHANCE = "#222222", "#0072b2", "#b8bec6"


@dataclass(frozen=True)
class Picture:
    caption: str
    png_base64: str


@dataclass(frozen=True)
class Lead:
    """A paragraph that opens with the page's main result, in bold."""

    headline: str
    text: str


@dataclass(frozen=True)
class Section:
    """A ``folded`` section starts collapsed. One with no ``heading`` comes under the title."""

    heading: str
    parts: Sequence[str | Lead | Table | Picture | Finding | Caution]
    folded: bool = False


@contextmanager
def figure_style() -> Iterator[None]:
    """Apply the report's style. Draw and save inside it, so that ``$x$`` is not mathtext."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables still show the name
        matplotlib.rc("text", parse_math=False, usetex=False)
        matplotlib.rc("font", size=9)
        matplotlib.rc("axes", titlesize=10)
        matplotlib.rc("axes.spines", top=False, right=False)
        matplotlib.rc("legend", frameon=False)
        yield


def save_figure(
    figure: Figure, path: Path, caption: str, simulated: bool, vector: bool = False
) -> Picture:
    """Write a PNG and, with ``vector``, a PDF and an SVG with editable text beside it.

    A figure of simulated data is marked as such, since it may be shared without its caption.
    """
    if simulated:
        figure.text(0.998, 0.004, "simulated data", ha="right", va="bottom", color="#888888")
    drawn = picture(figure, caption)
    write_bytes(path, base64.b64decode(drawn.png_base64))
    # Omit dates and random ids, so that the files are reproducible.
    for extension, date in (("pdf", "CreationDate"), ("svg", "Date")) if vector else ():
        buffer = io.BytesIO()
        with matplotlib.rc_context():
            matplotlib.rc("pdf", fonttype=42)
            matplotlib.rc("svg", fonttype="none", hashsalt="premov")
            figure.savefig(buffer, format=extension, metadata={date: None})
        write_bytes(path.with_suffix(f".{extension}"), buffer.getvalue())
    return drawn


def picture(figure: Figure, caption: str) -> Picture:
    """Render a figure as a PNG that can be embedded in the page."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, pil_kwargs={"compress_level": 3})
    return Picture(caption, base64.b64encode(buffer.getvalue()).decode())


def write_page(
    path: Path,
    title: str,
    simulated: bool,
    cautions: Sequence[str],
    sections: Sequence[Section],
) -> None:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True
    )
    page = environment.get_template("page.html").render(
        title=title,
        simulated=simulated,
        cautions=cautions,
        sections=[section for section in sections if section.parts],
    )
    write_text(path, page)
