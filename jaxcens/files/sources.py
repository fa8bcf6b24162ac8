"""Text files as rows of cells: sizes, encodings and delimiters."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

Cell: TypeAlias = Any
"""Text, or whatever a workbook holds: a number, a truth value, a date or a duration."""

Line = tuple[int, list[Cell]]  # the row's number in the file, and its cells
MOST_BYTES = 200_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
WIDE_SPACE, SPACE, NO_DELIMITER = "  ", " ", ""
_WORD = re.compile(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?')  # a unit in brackets stays with its word
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]|#+$)")  # but not a spreadsheet's error value


def load(path: Path) -> bytes:
    """A file's bytes, unless there are too many."""
    try:
        if path.stat().st_size <= MOST_BYTES:
            with path.open("rb") as file:
                if len(content := file.read(MOST_BYTES + 1)) <= MOST_BYTES:
                    return content
    except OSError as error:
        raise ValueError(f"it cannot be read ({error.strerror})") from None
    raise ValueError(f"it is past the size limit of {MOST_BYTES // 10**6} MB")


def decode(content: bytes, encoding: str | None) -> str:
    """Text with plain line ends.

    Legacy code pages agree on digits and punctuation, so any of them reads as Windows-1252. A wrong
    guess can only garble a header, which is then not recognised.
    """
    head = content[:1000]
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or marked or "utf-8")
    except LookupError:
        raise ValueError(f"encoding {encoding!r} is unknown") from None
    except UnicodeError:
        if encoding or marked:
            raise ValueError(
                f"it is not valid {encoding or marked}: set the option encoding"
            ) from None
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(
            "it is neither text nor a workbook; if it is text, set the option encoding"
        )
    return re.sub("\r\n?|[\x85\u2028\u2029]", "\n", text.replace("\ufeff", "").rstrip("\x1a"))


def split(text: str, delimiter: str) -> Iterator[Line]:
    """The rows of a text that are not empty."""
    lines = io.StringIO(text)
    if delimiter in (WIDE_SPACE, SPACE, NO_DELIMITER):
        for number, line in enumerate(map(str.strip, lines), 1):
            if delimiter == SPACE:
                cells = _WORD.findall(line)
            else:
                cells = re.split(r"\s{2,}|\t", line) if delimiter else [line]
            if line.strip('" '):
                yield number, [cell.strip('"') for cell in cells]
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number:
                _check_quotes(number, cells, delimiter)
            if "".join(cells).strip():
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"row {number} is not valid CSV ({error})") from None


def _check_quotes(number: int, cells: list[str], delimiter: str) -> None:
    """A cell may run over several lines, but not swallow what look like rows."""
    d = re.escape(delimiter)
    if any(re.search(rf"\n(?:[^\n{d}]*{d})?\s*[\d.,]+\s*{d}", cell) for cell in cells):
        raise ValueError(f"row {number} opens a quote that takes in the rows after it")


def is_comment(cells: list[Cell]) -> bool:
    """Whether a row starts with #."""
    return isinstance(cells[0], str) and cells[0][:1] == "#" and bool(_COMMENT.match(cells[0]))
