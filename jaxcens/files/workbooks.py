"""Workbooks as rows of cells."""

import contextlib
import inspect
import io
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from jaxcens.files.sources import Cell, Line

MOST_UNPACKED_BYTES = 1_000_000_000
_MOST_SHEET_CELLS = 50_000_000
_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]{2,3})\d""")
_ROW = re.compile(rb"""<(?:\w+:)?row\s[^>]*?\br=["'](\d+)""")
_MAY_LACK_VALUES = re.compile(rb"""t\s*=\s*["']e["']|<(?:\w+:)?f[\s>/]""")
_NO_VALUE = "#VALUE!"


class _Refusal(ValueError):
    """A workbook that is sound, but is not read."""


def is_workbook(content: bytes) -> bool:
    """Whether the bytes are a zip archive or an old binary workbook."""
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _sheet_paths(archive: zipfile.ZipFile) -> dict[str, str]:
    if "xl/workbook.xml" not in archive.namelist():
        return {}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    return {
        sheet.get("name", ""): "xl/" + targets[value].removeprefix("/xl/")
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        for name, value in sheet.items()
        if name.endswith("}id")
    }


def _valueless(sheet: bytes) -> Iterator[tuple[int, int]]:
    """The row and column of each error, and of each formula that was saved without its value."""
    row = -1
    for _, line in ElementTree.iterparse(io.BytesIO(sheet)):
        if line.tag.rpartition("}")[2] != "row":
            continue
        row, column = int(line.get("r", row + 2)) - 1, -1
        for cell in line.iterfind("{*}c"):
            letters = cell.get("r", "").rstrip("0123456789").encode()
            column = _column(letters) - 1 if letters else column + 1
            value, is_text = cell.findtext("{*}v"), cell.get("t") in ("str", "inlineStr")
            is_unsaved = cell.find("{*}f") is not None and not value and not is_text
            if cell.get("t") == "e" or is_unsaved:
                yield row, column
        line.clear()


def _old_errors(content: bytes) -> dict[str, list[tuple[int, int]]]:
    """By sheet, the row and column of each error cell in a workbook of the old binary format."""
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)
    return {
        sheet.name: [
            (row, column)
            for row in range(sheet.nrows)
            for column, kind in enumerate(sheet.row_types(row))
            if kind == xlrd.XL_CELL_ERROR
        ]
        for sheet in book.sheets()
    }


def _survey(content: bytes) -> dict[str, list[tuple[int, int]]]:
    """Check an archive's true size, and find by sheet the cells that calamine would call empty.

    One far cell is enough to be too large, since a reader fills in all the cells before it.
    """
    valueless = {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MOST_UNPACKED_BYTES:
            raise _Refusal(f"it unpacks past the size limit of {MOST_UNPACKED_BYTES // 10**6} MB")
        for name, path in _sheet_paths(archive).items():
            sheet = archive.read(path)
            widest = max(set(_CELL.findall(sheet)), key=_column, default=b"Z")
            if _column(widest) * max(map(int, _ROW.findall(sheet)), default=0) > _MOST_SHEET_CELLS:
                raise _Refusal(f"a sheet spans past the size limit of {_MOST_SHEET_CELLS:,} cells")
            valueless[name] = list(_valueless(sheet)) if _MAY_LACK_VALUES.search(sheet) else []
    return valueless


def _lines(grid: list[list[Cell]], valueless: list[tuple[int, int]]) -> list[Line]:
    for row, column in valueless:
        grid.extend([] for _ in range(row + 1 - len(grid)))
        grid[row].extend([""] * (column + 1 - len(grid[row])))
        grid[row][column] = _NO_VALUE
    return [
        (number, [cell if type(cell) is float else str(cell) for cell in row])
        for number, row in enumerate(grid, 1)
        if any(type(cell) is float or str(cell).strip() for cell in row)
    ]


def counts_days_from_1904(content: bytes) -> bool:
    """Whether a sound workbook has the date system of early Macs."""
    if not content.startswith(b"PK"):
        import xlrd

        book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), on_demand=True)
        return bool(book.datemode)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        name = "xl/workbook.xml"
        text = archive.read(name) if name in archive.namelist() else b""
    return bool(re.search(rb"""date1904=["'](1|true)""", text))


def sheets(content: bytes, wanted: str | None) -> dict[str, list[Line]]:
    """The rows of each sheet, or of the one wanted. Numbers stay numbers; the rest become text."""
    from python_calamine import CalamineWorkbook

    with _damage_reported():
        valueless = _survey(content) if content.startswith(b"PK") else _old_errors(content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names
        if wanted is not None and wanted not in names:
            raise _Refusal(f"it has no sheet {wanted!r}, only {', '.join(map(repr, names))}")
        # Releases that can load merged ranges warn unless they are told whether to.
        can_merge = "load_merged_cells" in inspect.signature(book.get_sheet_by_name).parameters
        options = {"load_merged_cells": False} if can_merge else {}
        return {
            name: _lines(
                book.get_sheet_by_name(name, **options).to_python(False), valueless.get(name, [])
            )
            for name in (names if wanted is None else [wanted])
        }


@contextlib.contextmanager
def _damage_reported() -> Iterator[None]:
    """Three parsers and a decompressor each have their own errors, and one can panic."""
    try:
        yield
    except (_Refusal, KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:
        raise ValueError(f"it is not a readable workbook ({error})") from None
