"""Finding the table in a file: its delimiter, its header and where its rows start."""

import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxcens.files import sources
from jaxcens.files.cells import Column, looks_numeric
from jaxcens.files.dates import looks_like_date
from jaxcens.files.durations import DURATION, unit_named
from jaxcens.files.headers import TIMES, date_role, is_unit, plain_name, role_of, words_of
from jaxcens.files.sources import NO_DELIMITER, SPACE, WIDE_SPACE, Cell, Line
from jaxcens.files.wide import chart_of, stresses_in

_SAMPLE_ROWS = 200
_DELIMITERS = ("\t", ";", "|", ",", NO_DELIMITER, WIDE_SPACE, SPACE)
_MISSING = re.compile(
    r"[<>~+-]?[.,]?\d[\w.,+-]*( \w+)?|n/?a|nan|null|none|inf|-+|\?+|#[A-Z/0!?]+", re.I
)
WIDE = 0  # in place of the column of times: every column holds some


class TableStart(NamedTuple):
    """The header's cells (none if there is no header), and the index of the first row of data."""

    header: list[Cell]
    start: int


def _filled(cells: list[Cell]) -> list[int]:
    return [index for index, cell in enumerate(cells) if str(cell).strip()]


def _is_date_out(heading: Cell) -> bool:
    return "date" in words_of(heading) and date_role(heading) == "time"


def _time_columns(cells: list[Cell], time: str | int | None) -> list[int]:
    if any(_shape(cells)):
        return []
    if isinstance(time, str):
        return [i for i, cell in enumerate(cells) if plain_name(cell) == plain_name(time)]
    return [i for i, cell in enumerate(cells) if role_of(cell) in TIMES or _is_date_out(cell)]


def _is_units_row(cells: list[Cell]) -> bool:
    """Whether a row holds only units or a rule. Alone, a dash is more likely a missing value."""
    filler = r"\(\D*\)|\[\D*\]|[-=_: ]{3,}" + ("|-|units|count" if len(cells) > 1 else "")
    texts = [str(cells[i]).strip() for i in _filled(cells)]
    return all(re.fullmatch(filler, text) or (len(cells) > 1 and is_unit(text)) for text in texts)


def _is_data(cells: list[Cell]) -> bool:
    """Whether a row starts with a number, or with a botched one that must not pass for a title."""
    first = str(cells[_filled(cells)[0]]).strip()
    botched = _MISSING.fullmatch(first) and not re.fullmatch(r"\d{4}-\d\d-\d\d", first)
    return looks_numeric(first) or bool(botched or DURATION.fullmatch(first))


def _wide_layout(rows: list[list[Cell]], is_told: bool) -> TableStart | None:
    """The header of a table whose headings are stresses or periods, and so may look like data."""
    for index, cells in enumerate(rows[:6]):
        headings, below = [cells[i] for i in _filled(cells)], rows[index + 1 :]
        if (
            len(headings) < 2
            or not below
            or len(cells) < len(below[0])
            or not any(_shape(below[0]))
        ):
            continue
        is_stresses = stresses_in(headings) or stresses_in(headings[1:])
        if (
            is_told
            or is_stresses
            or (len(headings) > 3 and not all(_shape(headings)) and chart_of(below))
        ):
            return TableStart(cells, index + 1)
        return None
    return None


def locate(sample: list[Line], time: str | int | None) -> TableStart | None:
    """Find the header, which is a row that names a time, and the data. Rows above are titles."""
    rows = [cells for _, cells in sample]
    fallback, lone = None, None
    if wide := _wide_layout(rows, time == WIDE):
        return wide
    for index, cells in enumerate(rows):
        if columns := _time_columns(cells, time):
            start = index + 1
            while start < len(rows) and (
                _is_units_row(rows[start]) or sources.is_comment(rows[start])
            ):
                start += 1
            below = rows[start] if start < len(rows) else []
            # A title can name a time too, but it is narrower than the rows below it.
            fits = not below or len(cells) >= max(_filled(below)) + 1
            if fits and any(_shape(below[i : i + 1]) == [True] for i in columns):
                return TableStart(cells, start)
            if len(_filled(cells)) > 1 and (fallback is None or fits):
                fallback = TableStart(cells, start)
            lone = TableStart(cells, start)
    if fallback:
        return fallback
    for index, cells in enumerate(rows):
        above = rows[index - 1] if index else []
        headed = len(_filled(above)) > 1 and not any(_shape(above))
        if headed and len(above) >= len(cells) and any(map(looks_like_date, cells)):
            return TableStart(above, index)
        labelled = len(_filled(cells)) > 1 and any(_shape(cells))
        continues = index + 1 < len(rows) and _shape(rows[index + 1]) == _shape(cells)
        if not sources.is_comment(cells) and (_is_data(cells) or (labelled and continues)):
            if lone and len(_filled(cells)) == 1 and lone.start < index:
                return lone  # what stands between a heading and its numbers is a bad cell
            return TableStart(above if headed or len(_filled(cells)) == 1 else [], index)
    return None


def _shape(cells: list[Cell]) -> list[bool]:
    """Which cells are numbers, dates or durations."""
    return [bool(looks_numeric(x) or looks_like_date(x) or DURATION.fullmatch(x)) for x in cells]


def _with_row_names(header: list[Cell], body: list[list[Cell]]) -> list[Cell]:
    """R's write.table numbers the rows, and gives that column no heading."""
    is_wider = all(len(cells) == len(header) + 1 and str(cells[-1]).strip() for cells in body)
    names = [str(cells[0]) for cells in body]
    is_numbered = all(x.isdecimal() for x in names) and len(set(names)) == len(names)
    return ["", *header] if len(header) > 1 and is_wider and is_numbered else header


def _merit(sample: list[Line], time: str | int | None, delimiter: str) -> tuple[float, ...]:
    """How well a delimiter has cut a sample: the more that is understood, the better."""
    layout = locate(sample, time)
    body = [] if layout is None else [cells for _, cells in sample[layout.start :]]
    if layout is None or not body:
        return (-1,)
    width = len(_with_row_names(layout.header, body) or body[0])
    even = sum(len(cells) == width and any(_shape(cells)) for cells in body) / len(body)
    roles = {role_of(cell) for cell in layout.header} - {""}
    named = bool(
        _time_columns(layout.header, time) or _wide_layout([x for _, x in sample], time == WIDE)
    )
    # Without a header the time comes first, so a + further on shows a number that has been cut.
    cut = any(cell.endswith("+") for cells in body for cell in cells[1:])
    # Spaces would also cut a table with tabs, but they lose its empty cells.
    is_sure = delimiter in ("\t", ";", "|") and len(layout.header) > 1 and even == 1
    return even > 0.5, named, is_sure, len(roles), not cut, width > 1, round(even, 1)


def text_rows(
    text: str, delimiter: str | None, time: str | int | None, decimal: str | None
) -> tuple[Iterable[Line], str]:
    """A text's rows under the given delimiter, or a declared one, or the one that reads best."""
    if declared := re.match(r'"?sep=(.)"?[^\S\n]*\n', text, re.I):
        text, delimiter = "\n" + text[declared.end() :], delimiter or declared[1]
    if delimiter is None:
        head = text[:200_000].rpartition("\n")[0] if len(text) > 200_000 else text

        def merit(candidate: str) -> tuple[float, ...]:
            if candidate.strip(" ") and (
                candidate not in head or (candidate == decimal and '"' not in head)
            ):
                return (-2,)
            return _merit(
                list(itertools.islice(sources.split(head, candidate), _SAMPLE_ROWS)),
                time,
                candidate,
            )

        delimiter = max(_DELIMITERS, key=merit)
    return sources.split(text, delimiter), delimiter


def find_sheet(sheets: dict[str, list[Line]], time: str | int | None) -> list[Line]:
    """The one sheet that holds a table."""
    found = {name: locate(rows[:_SAMPLE_ROWS], time) for name, rows in sheets.items()}
    tables = [name for name, layout in found.items() if layout]
    named = [
        name for name, layout in found.items() if layout and _time_columns(layout.header, time)
    ]
    if len(choices := named or tables) > 1:
        raise ValueError(
            f"sheets {', '.join(map(repr, choices))} all hold data: set the option sheet"
        )
    return sheets[choices[0]] if choices else []


def columns_of(lines: Iterable[Line], time: str | int | None, delimiter: str) -> list[Column]:
    """The columns under the header, if there is one."""
    lines = iter(lines)
    sample = list(itertools.islice(lines, _SAMPLE_ROWS))
    layout = locate(sample, time)
    numbers, cells = [], []
    if layout and delimiter != ",":  # where an extra cell is more likely a decimal comma
        body = [row for _, row in sample[layout.start :]]
        layout = layout._replace(header=_with_row_names(layout.header, body))
    if layout:
        width = max(len(layout.header), 0 if layout.header else len(sample[layout.start][1]))
        for number, row in itertools.chain(sample[layout.start :], lines):
            # Under a first column of labels, # starts a label if the row is otherwise whole.
            if sources.is_comment(row) and not (len(row) == width and any(_shape(row))):
                continue
            if len(row) > width and "".join(map(str, row[width:])).strip():
                raise ValueError(
                    f"row {number} has {max(_filled(row)) + 1} cells, but the table has {width} "
                    "columns: quote any numbers with commas, or set the option delimiter"
                )
            numbers.append(number)
            cells.extend(row if len(row) == width else (row + [""] * width)[:width])
    if not layout or not numbers:
        raise ValueError("it has no rows of data")
    headings = layout.header or [None] * width
    under = sample[layout.start - 1][1] if layout.header and layout.start else []
    units = [*(under if under and _is_units_row(under) else ()), *[None] * width]
    return [
        Column(i + 1, x, cells[i::width], numbers, unit=unit_named(units[i]))
        for i, x in enumerate(headings)
    ]
