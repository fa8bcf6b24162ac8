"""Columns of cells as numbers and labels, however a locale spells them."""

import contextlib
import dataclasses
import itertools
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NoReturn

import numpy as np

from jaxcens.files.sources import Cell

_NUMBERLIKE = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'\u2019\s]*(?:[eE][-+]?\d+)?\s*\+?")
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_ORDINARY = str.maketrans("", "", "0123456789.eE+- ")
_PLAIN_NUMBER = re.compile(r"[-+]?\d+(?:[.,]\d*)?")
_ENDLESS = re.compile(r"([-+]?)(?:inf|infinity|\u221e)")
MISSING = frozenset(["", "na", "n/a", "nan", "null", "#n/a", "*", ".", "-", "--", "?"])
HEAD_ROWS = 1000  # cells that are enough to guess from


def _text(cell: Cell) -> str:
    text = unicodedata.normalize("NFKC", str(cell)).strip()
    return text.removeprefix("'").replace("\u2212", "-")  # a spreadsheet marks text with '


def spelling(cell: Cell) -> str:
    """A cell's plain form, which is the same for 2, 2.0 and "2,00"."""
    text = _text(cell).casefold()
    is_decimal = _PLAIN_NUMBER.fullmatch(text) and re.search("[.,]", text)
    return text.replace(",", ".").rstrip("0").rstrip(".") if is_decimal else text


def looks_numeric(cell: Cell) -> bool:
    """Whether a cell could be a number in some locale, with or without a trailing +."""
    return isinstance(cell, float) or bool(_NUMBERLIKE.fullmatch(_text(cell)))


def _pattern(mark: str) -> re.Pattern[str]:
    """A number with this decimal mark, and thousands grouped in threes or in the Indian way."""
    other = "," if mark == "." else "."
    whole = rf"\d+|[1-9]\d{{0,2}}([{other} '\u2019])(?:\d{{2,3}}\1)*\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}
_TO_PLAIN = {
    ".": str.maketrans("", "", ", '\u2019"),
    ",": str.maketrans(",", ".", ". '\u2019"),
}


def is_missing(cell: Cell) -> bool:
    """Whether a cell is empty, or has a mark such as NA."""
    return str(cell).strip().casefold() in MISSING


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """A column's number from 1, its heading if any, its cells, and the row that each is in.

    ``kind`` is "labels" for declared categories, whose order is ``levels``; "seconds" for declared
    durations; and "duration" once those are numbers in their ``unit``.
    """

    number: int
    heading: Cell
    cells: Sequence[Cell]
    rows: Sequence[int]
    kind: str = ""
    levels: tuple[str, ...] = ()
    unit: str | None = None

    @property
    def name(self) -> str:
        """What a result calls it."""
        return str(self.heading or "").strip() or f"column {self.number}"

    @property
    def label(self) -> str:
        """What a message calls it."""
        return f"{self.number} ({self.heading!r:.40})" if self.heading else str(self.number)

    def with_cells(self, cells: Sequence[Cell]) -> "Column":
        """This column with other cells."""
        return dataclasses.replace(self, cells=cells)

    def take(self, kept: np.ndarray) -> "Column":
        """Some of the rows."""
        if kept.all():
            return self
        cells, rows = (list(itertools.compress(x, kept)) for x in (self.cells, self.rows))
        return dataclasses.replace(self, cells=cells, rows=rows)

    def head(self) -> "Column":
        """The first filled rows, to guess from."""
        filled = (
            x for x in self.cells if not isinstance(x, str) or x.strip().casefold() not in MISSING
        )
        return self.with_cells(list(itertools.islice(filled, HEAD_ROWS)))

    def reject(self, index: int | np.integer, problem: str) -> NoReturn:
        """Raise for one cell."""
        cell = self.cells[int(index)]
        shown = f"{cell!r:.60}" if str(cell).strip() else "an empty cell"
        raise ValueError(f"row {self.rows[int(index)]}, column {self.label}: {shown} {problem}")

    def require(self, good: np.ndarray, problem: str) -> None:
        """Raise for the first cell that is not good."""
        if not good.all():
            self.reject(np.argmin(good), problem)

    def without_plus(self) -> tuple["Column", np.ndarray]:
        """The column without its marks of censoring, as in "500+", and where they were."""
        marked = np.array(
            [isinstance(c, str) and c.rstrip().endswith("+") for c in self.cells], bool
        )
        cells = [c.rstrip()[:-1] if plus else c for c, plus in zip(self.cells, marked, strict=True)]
        return self.with_cells(cells), marked

    def numbers(self, mark: str, gaps: bool = False) -> np.ndarray:
        """The cells as floats, under a decimal mark. With ``gaps``, they may be missing or inf."""
        if gaps:
            words = {x: _text(x).casefold() for x in set(self.cells) if not str(x)[-1:].isdecimal()}
            special = {k: np.nan for k, x in words.items() if x in MISSING}
            special |= {
                k: float(f"{m[1]}inf") for k, x in words.items() if (m := _ENDLESS.fullmatch(x))
            }
            return self.with_cells([special.get(x, x) for x in self.cells]).numbers(mark)
        texts = [cell for cell in self.cells if isinstance(cell, str)]
        if not texts or (mark == "." and not "".join(texts).translate(_ORDINARY)):
            try:
                return np.array(self.cells, float)
            except ValueError:
                pass  # the slow path names the cell
        values = np.empty(len(self.cells))
        for index, cell in enumerate(self.cells):
            if isinstance(cell, str):
                if not _PATTERNS[mark].fullmatch(cell := _text(cell)):
                    hint = f" with the decimal mark {mark!r}" if looks_numeric(cell) else ""
                    self.reject(index, f"is not a number{hint}")
                cell = cell.translate(_TO_PLAIN[mark])
            values[index] = float(cell)
        return values

    def counts(self, mark: str) -> np.ndarray:
        """The cells as whole numbers."""
        values = self.numbers(mark)
        whole = (values >= 0) & (values < 2**31) & (values == values.round())
        self.require(whole, "is not a whole number of 0 or more")
        return values

    def spellings(self) -> dict[Cell, str]:
        """Each distinct cell, and its plain form."""
        return {cell: spelling(cell) for cell in dict.fromkeys(self.cells)}

    def labels(self) -> dict[Cell, Cell]:
        """Each distinct cell as a label: a whole number, its first spelling, or None if missing."""
        spelled = self.spellings()
        if self.kind == "labels":
            return {cell: cell or None for cell in spelled}
        first = {text: _text(cell) for cell, text in reversed(spelled.items())}
        return {
            cell: None
            if text in MISSING
            else int(text)
            if re.fullmatch(r"0|[1-9]\d*", text)
            else first[text]
            for cell, text in spelled.items()
        }

    def holds_any(self, values: Sequence[Cell]) -> bool:
        """Whether any of the values is in the column, however it is spelled."""
        return bool(values) and not set(map(spelling, values)).isdisjoint(self.spellings().values())

    def examples(self) -> str:
        """A few of its values, for a message."""
        values = [repr(x) for x in dict.fromkeys(self.labels().values()) if x is not None]
        return ", ".join(values[:8]) + ", ..." * (len(values) > 8)

    def mapped(self, meanings: Mapping[Cell, int], otherwise: int) -> np.ndarray:
        """A code for each cell."""
        return np.array([meanings.get(cell, otherwise) for cell in self.cells], int)

    def share(self, test: Callable[[Cell, str], object]) -> float:
        """The share of cells that pass a test of the cell and its plain form."""
        passes = {cell: bool(test(cell, text)) for cell, text in self.spellings().items()}
        return sum(passes[cell] for cell in self.cells) / max(len(self.cells), 1)

    # What the cells look like. One strange cell must not change that.

    @property
    def is_empty(self) -> bool:
        return not self.head().cells

    @property
    def has_gaps(self) -> bool:
        return any(not str(cell).strip() for cell in self.cells)

    @property
    def head_has_gaps(self) -> bool:
        return any(map(is_missing, self.cells[:HEAD_ROWS]))

    @property
    def is_numeric(self) -> bool:
        return self.head().share(lambda cell, _: looks_numeric(cell)) >= 0.5

    @property
    def is_serial(self) -> bool:
        values = self.whole_numbers()
        return values is not None and len(values) > 3 and set(np.diff(sorted(values))) == {1}

    def whole_numbers(self, most: bool = False) -> list[int] | None:
        """The first filled cells, if all of them are whole numbers, or ``most`` of them."""
        texts = [spelling(cell) for cell in self.head().cells]
        whole = [int(text) for text in texts if text.isdecimal()]
        return whole if whole and len(whole) >= len(texts) / (1 + most) else None

    def rough(self, count: int = HEAD_ROWS) -> np.ndarray:
        """The first rows as numbers, with NaN for any that are not."""
        head = self.with_cells(self.cells[:count]).without_plus()[0]
        if count > HEAD_ROWS:
            with contextlib.suppress(ValueError):  # most long columns are plain numbers
                return np.array(head.cells, float)
        texts = [_text(cell) for cell in head.cells]
        mark = "." if all(_PATTERNS["."].fullmatch(x) for x in texts if "," in x) else ","
        return np.array(
            [
                float(x.translate(_TO_PLAIN[mark])) if _PATTERNS[mark].fullmatch(x) else np.nan
                for x in texts
            ]
        )


def decimal_mark(columns: Sequence[Column], delimiter: str) -> str:
    """The decimal mark that the cells show. "1,234" alone shows none."""
    doubtful: tuple[Column, int] | None = None
    for column in columns:
        for index, cell in enumerate(column.cells):
            if isinstance(cell, str) and ("." in cell or "," in cell):
                text = _text(cell)
                if _GROUPED.fullmatch(text):
                    doubtful = doubtful or (column, index)
                elif fits := [mark for mark in ".," if _PATTERNS[mark].fullmatch(text)]:
                    return fits[0]
    if doubtful is None or delimiter == ",":  # decimal commas come with other delimiters
        return "."
    column, index = doubtful
    texts = [_text(cell) for cell in column.cells]
    dotted = "." in texts[index] and all("." in text for text in texts)
    if dotted and delimiter != ";" and not all(text.endswith("0") for text in texts):
        warnings.warn(
            f"column {column.label} is read with '.' as its decimal mark, so {texts[index]} is "
            "not thousands: set the option decimal to be sure",
            stacklevel=5,
        )
        return "."
    column.reject(index, "could have decimals or thousands: set the option decimal to '.' or ','")
