"""Workbooks as rows of cells."""

import io
import re
import zipfile
from xml.etree import ElementTree

from jaxcens.files.sources import Cell, Line

MOST_UNPACKED_BYTES = 1_000_000_000
_MOST_SHEET_CELLS = 50_000_000
# A cell that holds an error, or a formula that was saved without its value.
_VALUELESS = re.compile(
    rb'<c r="([A-Z]+)(\d+)"(?:[^>]* t="e"|[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>)'
)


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


def _survey(content: bytes) -> dict[str, list[tuple[int, int]]]:
    """Check an archive's true size, and find by sheet the cells that calamine would call empty.

    One far cell is enough to be too large, since a reader fills in all the cells before it.
    """
    valueless = {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MOST_UNPACKED_BYTES:
            raise ValueError(f"it unpacks past the size limit of {MOST_UNPACKED_BYTES // 10**6} MB")
        for name, path in _sheet_paths(archive).items():
            sheet = archive.read(path)
            widest = max(
                set(re.findall(rb'<c r="([A-Z]{2,3})\d', sheet)), key=_column, default=b"Z"
            )
            last = re.match(rb'<row r="(\d+)', sheet[max(0, sheet.rfind(b"<row r=")) :][:30])
            if last and _column(widest) * int(last[1]) > _MOST_SHEET_CELLS:
                raise ValueError(
                    f"a sheet spans past the size limit of {_MOST_SHEET_CELLS:,} cells"
                )
            found = _VALUELESS.findall(sheet) if b't="e"' in sheet or b"<f" in sheet else []
            valueless[name] = [(int(row) - 1, _column(column) - 1) for column, row in found]
    return valueless


def _lines(grid: list[list[Cell]], valueless: list[tuple[int, int]]) -> list[Line]:
    for row, column in valueless:
        grid.extend([] for _ in range(row + 1 - len(grid)))
        grid[row].extend([""] * (column + 1 - len(grid[row])))
        grid[row][column] = "#VALUE!"
    return [
        (number, [cell if type(cell) is float else str(cell) for cell in row])
        for number, row in enumerate(grid, 1)
        if any(type(cell) is float or str(cell).strip() for cell in row)
    ]


def sheets(content: bytes, wanted: str | None) -> dict[str, list[Line]]:
    """The rows of each sheet, or of the one wanted. Numbers stay numbers; the rest become text."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        valueless = _survey(content) if content.startswith(b"PK") else {}
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names
        if wanted is not None and wanted not in names:
            raise ValueError(f"it has no sheet {wanted!r}, only {', '.join(map(repr, names))}")
        return {
            name: _lines(book.get_sheet_by_name(name).to_python(False), valueless.get(name, []))
            for name in (names if wanted is None else [wanted])
        }
    except (CalamineError, zipfile.BadZipFile, ElementTree.ParseError, KeyError) as error:
        raise ValueError(f"it is not a readable workbook ({error})") from None
