"""One HTML page that needs no other file. All text goes through a template that escapes it."""

import base64
import dataclasses
import datetime
import functools
import html
import importlib.metadata
import io
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import jinja2
import matplotlib
from matplotlib.figure import Figure

from jaxcens.core.reporting.report import Row, columns_of
from jaxcens.core.reporting.wording import figure
from jaxcens.core.types import Tree
from jaxcens.plot.suited import Draw


def _is_number(value: object) -> bool:
    return isinstance(value, float | int) and not isinstance(value, bool)


class Grid(NamedTuple):
    """A table as text. Each column's kind is "number", "text", or "blank" to be filled by hand."""

    heads: list[str]
    body: list[list[str]]
    kinds: list[str]

    @classmethod
    def of(cls, rows: Sequence[Row], digits: int = 4) -> "Grid":
        """Without any column that is empty."""

        def kind(name: str) -> str:
            values = [row[name] for row in rows if row.get(name) not in (None, "")]
            return "blank" if not values else "number" if all(map(_is_number, values)) else "text"

        def text(value: Tree) -> str:
            if _is_number(value):
                return figure(value, digits if isinstance(value, float) else 12)
            return "" if value is None else str(value)

        heads = [x for x in columns_of(list(rows)) if any(row.get(x) is not None for row in rows)]
        body = [[text(row.get(name)) for name in heads] for row in rows]
        return cls(heads, body, list(map(kind, heads)))


class Picture(NamedTuple):
    """A plot as an SVG image in a data address, in which nothing can run."""

    address: str
    caption: str

    @classmethod
    def of(cls, draw: Draw, caption: str) -> "Picture":
        """Draw it."""
        drawing, content = Figure(figsize=(7, 3.9), layout="constrained"), io.BytesIO()
        draw(drawing.subplots())
        # The browser sets the text, so it has every script that Matplotlib's own font may lack.
        settings: Tree = {"svg.fonttype": "none", "svg.hashsalt": "jaxcens"}
        with matplotlib.rc_context(settings), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            drawing.savefig(content, format="svg", metadata={"Date": None})
        encoded = base64.b64encode(content.getvalue()).decode()
        return cls(f"data:image/svg+xml;base64,{encoded}", caption)


class Section(NamedTuple):
    """A heading, and then paragraphs, tables and pictures in their order."""

    heading: str
    parts: Sequence[str | Grid | Picture]


def _sentence(text: str) -> str:
    """A message with a capital and a full stop. One that starts with a file's name keeps that."""
    first = text[:1].upper() if text.partition(" ")[0].isalpha() else text[:1]
    return first + text[1:] + "." * (not text.endswith("."))


@functools.cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxcens.reports", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["sentence"] = _sentence
    return environment.get_template("page.html")


@dataclasses.dataclass(frozen=True, repr=False)
class Page:
    """The result of ``report``: one HTML page, which needs no other file and prints well.

    It prints as its conclusion and its cautions, and a notebook shows the whole page.

    Attributes:
        title: its heading.
        conclusion: what the data or the design come to, in plain words.
        cautions: every reason to doubt that.
        html: the page, as text.

    >>> import jaxcens as jc
    >>> page = jc.report(jc.demonstration(0.9, 1000), title="Seals <A & B>")
    >>> "<h1>Seals &lt;A &amp; B&gt;</h1>" in page.html
    True
    """

    title: str
    conclusion: str
    cautions: list[str]
    sections: list[Section]
    command: str  # that made it

    @property
    def html(self) -> str:
        """The page, as text."""
        try:
            version = importlib.metadata.version("jaxcens")
        except importlib.metadata.PackageNotFoundError:  # a checkout that is not installed
            version = ""
        return _template().render(page=self, version=version, date=datetime.date.today())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the page to a file, such as "report.html"."""
        Path(path).write_text(self.html, encoding="utf-8", errors="replace")

    def reworded(self, change: Callable[[str], str]) -> "Page":
        """With a change to each of its cautions and paragraphs."""
        sections = [
            x._replace(parts=[change(part) if isinstance(part, str) else part for part in x.parts])
            for x in self.sections
        ]
        return dataclasses.replace(
            self, cautions=list(map(change, self.cautions)), sections=sections
        )

    def __repr__(self) -> str:
        return "\n".join([self.title, self.conclusion, *(f"Caution: {x}" for x in self.cautions)])

    def _repr_html_(self) -> str:
        """In a frame, so that its styles stay its own."""
        style = "width: 100%; height: 40em; border: 0; background: white"
        return f'<iframe sandbox style="{style}" srcdoc="{html.escape(self.html)}"></iframe>'
