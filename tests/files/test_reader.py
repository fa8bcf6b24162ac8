"""Every layout in every form that people save it in."""

import csv
import io

import openpyxl
import pytest

import jaxcens as jc
from jaxcens.files import sources

TIMES = [0.5, 12.25, 1234.5, 20000.0]
FLAGGED = {"times": TIMES, "removed": [0, 1, 0, 1], "failed": [1, 0, 1, 0]}


def status(heading, failed, censored):
    return [["Time (h)", heading], *zip(TIMES, [failed, censored] * 2, strict=True)], FLAGGED


LAYOUTS = {
    "removed": (
        [["hours", "R"], *zip(TIMES, [0, 3, 0, 1500], strict=True)],
        {"times": TIMES, "removed": [0, 3, 0, 1500], "failed": [1] * 4},
    ),
    "both counts": (
        [
            ["time", "Number failed", "Withdrawn"],
            *zip(TIMES, [2, 0, 1, 0], [0, 3, 1, 4], strict=True),
        ],
        {"times": TIMES, "removed": [0, 3, 1, 4], "failed": [2, 0, 1, 0]},
    ),
    "count": (
        [[" QTY ", "Failure Time", "Status"], *zip([2, 1, 1, 1500], TIMES, "FSFS", strict=True)],
        {"times": TIMES, "removed": [0, 1, 0, 1500], "failed": [2, 0, 1, 0]},
    ),
    "1/0": status("event", 1, 0),
    "true/false": status("Failed?", "TRUE", "false"),
    "T/F": status("event", "T", "F"),
    "words": status("state", "Failed", "suspended"),
    "censored flag": status("censored", 0, 1),
    "censored words": status("Censored", "failed", "censored"),
    "explained": status("Status (1 = censored)", 0, 1),
    "plus": ([["life"], [0.5], [(12.25,)], [1234.5], [(20000.0,)]], FLAGGED),
    "bare": ([[0.5], [(12.25,)], [1234.5], [(20000.0,)]], FLAGGED),
}


def spell(cell, decimal=".", thousands=""):
    if isinstance(cell, tuple):
        return spell(cell[0], decimal, thousands) + "+"
    return cell if isinstance(cell, str) else f"{cell:,}".translate({44: thousands, 46: decimal})


def text(rows, delimiter=",", end="\n", quoting=csv.QUOTE_MINIMAL, **locale):
    out = io.StringIO()
    writer = csv.writer(out, delimiter=delimiter, lineterminator=end, quoting=quoting)
    writer.writerows([spell(cell, **locale) for cell in row] for row in rows)
    return out.getvalue()


def workbook(*sheets):
    book, out = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append([spell(cell) if isinstance(cell, tuple) else cell for cell in row])
    book.save(out)
    return out.getvalue()


def titled(rows):
    return [
        ["Prüfstand 4: time to failure at 85 °C"],
        [],
        *rows[:3],
        [""] * len(rows[0]),
        *rows[3:],
        [],
    ]


def widened(rows):
    if not isinstance(rows[0][0], str):
        return rows
    return [
        ["Serial", *rows[0], "Notes"],
        *([i, *row, "ok, très; bien"] for i, row in enumerate(rows[1:])),
    ]


FORMS = {
    "clean": text,
    "bom": lambda rows: text(rows).encode("utf-8-sig"),
    "utf-16": lambda rows: text(rows, "\t", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda rows: text(rows).encode("utf-16-be"),
    "code page": lambda rows: text(titled(widened(rows))).encode("cp1252"),
    "old mac": lambda rows: text(titled(rows), end="\r").encode("mac-roman"),
    "semicolons": lambda rows: text(rows, ";", decimal=","),
    "german": lambda rows: text(titled(rows), ";", decimal=",", thousands="."),
    "french": lambda rows: text(widened(rows), ";", decimal=",", thousands="\u202f"),
    "thousands": lambda rows: text(rows, thousands=","),
    "units row": lambda rows: text(
        [rows[0], ["(h)", *"--"][: len(rows[0])], *rows[1:]]
        if isinstance(rows[0][0], str)
        else rows
    ),
    "quoted": lambda rows: text(rows, quoting=csv.QUOTE_ALL),
    "declared": lambda rows: "sep=|\n" + text(rows, "|"),
    "aligned": lambda rows: "".join("".join(f"{spell(c):>24}" for c in row) + "\n" for row in rows),
    "extra columns": lambda rows: text(widened(rows)),
    "workbook": workbook,
    "untidy workbook": lambda rows: workbook(
        [["Read me"]], [["", *r] for r in titled(widened(rows))]
    ),
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "test.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jc.read(path, **options).to_dict()

    return write_and_read


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_in_every_form(read, layout, form):
    rows, expected = LAYOUTS[layout]
    assert read(FORMS[form](rows)) == expected


@pytest.mark.parametrize(
    ("content", "cause", "options", "times", "failed"),
    [
        (
            "time;R\n1.200;0\n950;1\n",
            "row 2, column 1.*decimal",
            {"decimal": ","},
            [950, 1200],
            [1, 1],
        ),
        ("time\n1,200\n3,400\n", "decimal", {"decimal": "."}, [1200, 3400], [1, 1]),
        ("1.5,1\n2.5,0\n", "no header", {"time": 1, "event": 2}, [1.5, 2.5], [1, 0]),
        ("1,5\n2,0\n", "decimal", {"decimal": ","}, [1.5, 2], [1, 1]),
        ("t,cens\n1,1\n2,0\n", "'cens'.*censored", {"censored": "cens"}, [1, 2], [0, 1]),
        ("time,kaputt\n1,1\n2,0\n", "'kaputt'.*event", {"event": "Kaputt"}, [1, 2], [1, 0]),
        ("time,shift\n1,1\n2,0\n", "ignore", {"ignore": ["shift"]}, [1, 2], [1, 1]),
        ("hours,cycles\n1,5\n2,7\n", "option time", {"time": "cycles"}, [5, 7], [1, 1]),
        ("Zeit,event\n1,1\n2,0\n", "option time", {"time": "zeit"}, [1, 2], [1, 0]),
        ("t,event,n\n1,1,4\n2,0,2\n", "count", {"count": "n"}, [1, 2], [4, 0]),
        ("time,censored\n1,0\n2,3\n", "row 3.*removed", {"removed": "censored"}, [1, 2], [1, 1]),
        (workbook([["t"], [1]], [["t"], [2]]), "option sheet", {"sheet": "Sheet2"}, [2], [1]),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_doubt_names_the_option_that_settles_it(read, content, cause, options, times, failed):
    with pytest.raises(ValueError, match=cause):
        read(content)
    settled = read(content, **options)
    assert (settled["times"], settled["failed"]) == (times, failed)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("Title\n\ntime,removed\n1,0\n\nx2,1\n3,0\n", r"row 6, column 1 \('time'\): 'x2'"),
        ("time,removed\noops,0\n2,1\n", "row 2, column 1"),
        ("time,removed\n1,0\n2,\n", "row 3, column 2.*empty"),
        ("time,removed\n1,0\n2,1.5\n", "row 3, column 2.*whole"),
        ("time,removed\n1,0\n-2,1\n", "row 3.*positive"),
        ("time,removed\n1,0\n1,234,1\n2,0\n", "row 3 has 3 cells"),
        ("time,event\n1,1\n2,2\n", "row 3, column 2.*status"),
        ("time,event\n1+,1\n", "row 2.*marked as censored"),
        ("time,event,censored\n1,1,0\n2,1,1\n", "row 3.*contradicts"),
        ("time\n1\n#N/A\n2\n", "row 3"),
        ("time\n1\nnan\n", "row 3"),
        ("time\n1_0\n2\n", "row 2"),
        ("1O\n20\n30\n", "row 1"),
        ("time;R\n1,5;0\n2.5;0\n", "row 3.*decimal mark"),
        ('time,note\n1,"a\n2,b\n3,c\n', "row 2 opens a quote"),
        ("time\n(500)\n2\n", "row 2"),
        (workbook([["time"], [1], ["#DIV/0!"], [2]]), "row 3"),
        (workbook([["time"], [1], ["=A2*2"]]), "row 3"),
        ("time,removed\n", "no rows"),
        ("", "no rows"),
        (b"PK\x03\x04junk", "not a readable workbook"),
        (b"\x89PNG\r\n\x1a\n\0\0junk and more junk", "neither text"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_bad_files_are_named_by_row_and_column(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)


def test_size_limits(read, tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(sources.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="size limit"):
        jc.read(tmp_path / "huge.csv")
    book, out = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(out)
    with pytest.raises(ValueError, match="size limit"):
        read(out.getvalue())
