"""Results that print as a table and convert to plain Python."""

import dataclasses
import html
import math
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import numpy as np

from jaxcens.core.checks import is_abstract
from jaxcens.core.reporting import markup
from jaxcens.core.types import Tree

if TYPE_CHECKING:
    import pandas

Row = dict[str, Any]
_MOST_ROWS = 60


def to_builtin(value: Tree) -> Tree:
    """Nested arrays and containers as dicts, lists and Python scalars."""
    if isinstance(value, Mapping):
        return {key: to_builtin(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_builtin(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def format_cell(value: object) -> str:
    """One value as a table shows it."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, list):
        return " ".join(map(format_cell, value))
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def columns_of(rows: list[Row]) -> list[str]:
    """Every key that some row has, in order of appearance."""
    return list(dict.fromkeys(key for row in rows for key in row))


def rows_of(**columns: Tree) -> list[Row]:
    """Rows from columns; scalars repeat."""
    arrays = [np.ravel(array).tolist() for array in np.broadcast_arrays(*columns.values())]
    return [dict(zip(columns, values, strict=True)) for values in zip(*arrays, strict=True)]


class Report:
    """A result with a title, rows and notes."""

    is_tabular: ClassVar[bool] = True  # whether its ``summary`` is its table, and not prose

    def _title(self) -> str:
        return type(self).__name__

    def _rows(self) -> list[Row]:
        raise NotImplementedError

    def _notes(self) -> list[str]:
        return []

    def _facts(self) -> Row:
        """What ``to_dict`` gives."""
        return {"rows": self._rows()}

    def rows(self) -> list[Row]:
        """The result as tidy rows, ready for ``pandas.DataFrame`` or ``csv.DictWriter``."""
        return to_builtin(self._rows())

    def to_dict(self) -> Row:
        """The result as plain dicts, lists, numbers and strings."""
        return to_builtin(self._facts())

    def _shown_rows(self) -> list[Row]:
        return self.rows()

    def _cells(self, most: int = _MOST_ROWS) -> list[list[str]]:
        rows = self._shown_rows()
        names = columns_of(rows)
        body = [[format_cell(row.get(name)) for name in names] for row in rows[:most]]
        if len(rows) > most:
            body.append([f"({len(rows) - most} more)"] + [""] * (len(names) - 1))
        return [names, *body]

    def summary(self) -> str:
        """The result as text."""
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in cells]
        return "\n".join([self._title(), *lines, *self._notes()])

    def _split(self, heading: str) -> tuple[str, str]:
        """A heading as its group, if it has one, and its name within that."""
        return "", heading

    def to_latex(self, caption: str | None = None) -> str:
        """The whole table for LaTeX's booktabs package, with the notes as comments.

        With a caption, it is in a ``table`` environment.
        """
        heads, *body = self._cells(sys.maxsize)
        return markup.latex(list(map(self._split, heads)), body, self._notes(), caption)

    def to_markdown(self) -> str:
        """The whole table and its notes, in Markdown."""
        heads, *body = self._cells(sys.maxsize)
        return markup.markdown(heads, body, self._notes())

    def to_pandas(self) -> "pandas.DataFrame":
        """``rows`` as a data frame."""
        try:
            import pandas
        except ImportError:
            raise ValueError("to_pandas needs pandas: pip install pandas") from None
        return pandas.DataFrame(self.rows())

    def __repr__(self) -> str:
        return f"{type(self).__name__}(traced)" if self._is_abstract() else self.summary()

    def _is_abstract(self) -> bool:
        return not jax.tree_util.all_leaves([self]) and is_abstract(self)

    def _repr_html_(self) -> str:
        if self._is_abstract():
            return f"<p>{self!r}</p>"

        def line(tag: str, texts: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(t)}</{tag}>" for t in texts) + "</tr>"

        head, *body = self._cells()
        table = line("th", head) + "".join(line("td", texts) for texts in body)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return f"<p><b>{html.escape(self._title())}</b></p><table>{table}</table>{notes}"


def title_of(report: Report) -> str:
    """The line above a report's table."""
    return report._title()


def shown_rows_of(report: Report) -> list[Row]:
    """The rows in the form that is printed."""
    return report._shown_rows()


def cells_of(report: Report) -> list[list[str]]:
    """The headings and then the rows, as the text that is shown."""
    return report._cells()


def notes_of(report: Report) -> list[str]:
    """The lines below the table."""
    return report._notes()


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Table(Report):
    """A report put together from its parts."""

    title: str
    body: list[Row]
    notes: list[str]
    facts: Row

    def _title(self) -> str:
        return self.title

    def _rows(self) -> list[Row]:
        return self.body

    def _notes(self) -> list[str]:
        return self.notes

    def _facts(self) -> Row:
        return self.facts
