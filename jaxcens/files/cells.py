"""Columns of cells as numbers and flags, however a locale spells them."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from jaxcens.files.sources import Cell

_NUMBERLIKE = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'\u2019\s]*(?:[eE][-+]?\d+)?\s*\+?")
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_ORDINARY = str.maketrans("", "", "0123456789.eE+- ")
_FAILED = "f fail failed failure event dead died death observed broken"
_CENSORED = (
    "s c susp suspended suspension censored right-censored survived alive running removed withdrawn"
)
_FATES = dict.fromkeys(_FAILED.split(), True) | dict.fromkeys(_CENSORED.split(), False)
_TRUTHS = dict.fromkeys(["true", "t", "yes", "y"], True) | dict.fromkeys(
    ["false", "no", "n"], False
)


def _text(cell: Cell) -> str:
    text = unicodedata.normalize("NFKC", str(cell)).strip()
    return text.removeprefix("'").replace("\u2212", "-")  # a spreadsheet marks text with '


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


class Column(NamedTuple):
    """A column's label, its cells, and the number of the row that each is in."""

    label: str
    cells: Sequence[Cell]
    rows: Sequence[int]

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
        marked = np.array([isinstance(c, str) and c.rstrip().endswith("+") for c in self.cells])
        cells = [c.rstrip()[:-1] if plus else c for c, plus in zip(self.cells, marked, strict=True)]
        return self._replace(cells=cells), marked

    def numbers(self, mark: str) -> np.ndarray:
        """The cells as floats, under a decimal mark."""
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
        return {c: re.sub(r"^([01])[.,]0+$", r"\1", _text(c).casefold()) for c in set(self.cells)}

    def is_status(self, words_only: bool = False) -> bool:
        """Whether every cell is a flag or, if ``words_only``, names a fate outright."""
        known = {*_FATES} if words_only else {*_FATES, *_TRUTHS, "0", "1"}
        return len(set(self.cells[:1000])) < 50 and set(self.spellings().values()) <= known

    def failures(self, true_is_failure: bool) -> np.ndarray:
        """Whether each row failed. A word that names a fate means it under any heading."""
        spellings = self.spellings()
        truths = _TRUTHS | {"1": True, "0": False}
        if "t" in spellings.values():
            truths["f"] = False
        meanings = _FATES | {word: true == true_is_failure for word, true in truths.items()}
        codes = {cell: meanings.get(word, -1) for cell, word in spellings.items()}
        flags = np.array([codes[cell] for cell in self.cells], int)
        self.require(
            flags >= 0,
            "is not a status (1/0, F/S, true/false, failed/censored/suspended); if the column "
            "counts units, name it with the option removed or failed",
        )
        return flags == 1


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
            stacklevel=4,
        )
        return "."
    column.reject(index, "could have decimals or thousands: set the option decimal to '.' or ','")
