"""What a table says is read as it was meant, or asked about with advice that works."""

import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import xlwt

import jaxcens as jc

INF = np.inf


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "test.dat"
        path.write_bytes(
            content.replace("/ ", "\n").encode() if isinstance(content, str) else content
        )
        return jc.read(path, **options)

    return write_and_read


def units(data):
    """Each unit as (lower, upper), with its entry and cause after if the test has those."""
    found = []
    for row in data.rows():
        time, more = row["time"], [row[x] for x in ("entry", "cause") if x in row]
        found += [(row.get("since", time), time, *more)] * row["failed"]
        found += [(time, INF, *more)] * row["removed"]
    return sorted(found, key=str)


def same(data, expected):
    floats = [
        tuple(float(x) if i < 2 or type(x) is int else x for i, x in enumerate(row))
        for row in expected
    ]
    assert units(data) == sorted(floats, key=str)


MIXED = [(0, 3), (4, 6), (7, 7), (9, INF)]
PLAIN = [(5, 5), (8, INF), (9, 9)]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("Lower,Upper/ ,3/ 4,6/ 7,7/ 9,", MIXED),
        ("L;R/ 0;3/ 4;6/ 7;7/ 9;Inf", MIXED),
        ('"","left","right"/ "1",NA,3/ "2",4,6/ "3",7,7/ "4",9,NA', MIXED),
        ("Hours (lower),Hours (upper),Status/ 3,3,Left/ 4,6,Interval/ 7,7,Exact/ 9,9,Right", MIXED),
        (
            "Lower Time,Upper Time,Type/ 3,,left/ 4,6,Interval/ 7,,Exact/ 9,,Right",
            MIXED,
        ),
        ("Last Inspected,State F or S,State End Time/ 0,F,3/ 4,F,6/ 7,F,7/ 2,S,9", MIXED),
        ("lower,upper,failed,removed/ 0,3,1,0/ 3,4,0,0/ 4,6,1,1", [*MIXED[:2], (6, INF)]),
        ("lower,upper,Number failed/ 0,3,1/ 3,4,0/ 4,6,1/ 9,inf,1", [*MIXED[:2], (9, INF)]),
        (
            "Months,Censoring Indicator,Count/ 3,Left,2/ 3,Right,1/ 0,Left,0",
            [(0, 3), (0, 3), (3, INF)],
        ),
        ("Hours,Censoring Indicator/ 5,Failure/ 8,Right/ 9,Failure", PLAIN),
        ("Hours,Result/ 5,Failed/ 8,Run-out/ 9,Failed", PLAIN),
        ("Thousands of Cycles,Event/ 5,Failed/ 8,Censored/ 9,Failed", PLAIN),
        ("Megacycles,Event/ 5,Failed/ 8,Censored/ 9,Failed", PLAIN),
        (
            ",age,year,futime,status,fail/ 1,61,1990,5,1,NA/ 2,45,1991,8,0,NA/ 3,70,1991,9,1,NA",
            PLAIN,
        ),
        ("age,time,status/ 3,5,1/ 4,8,0/ 2,9,1", PLAIN),
        ('"rfstime" "status"/ "1" 5 1/ "2" 8 0/ "3" 9 1', PLAIN),
        ("Unit Age,Survival,Status/ 3,5,F/ 1,8,S/ 4,9,F", PLAIN),
        ("failures,right censored/ 5,8/ 9,", PLAIN),
        ("Failure Hours,Suspensions/ 5,8/ 9,12/ ,13", [*PLAIN, (12, INF), (13, INF)]),
        ("Suspension times,Failure times/ 8,5/ ,9", PLAIN),
        ("time,event,n_events/ 5,1,2/ 8,0,3", [(5, 5)] * 2 + [(8, INF)] * 3),
        ("event time,censor code,number of events/ 5,F,2/ 8,C,1", [(5, 5), (5, 5), (8, INF)]),
        ("time,n.risk,n.event,n.censor/ 5,3,1,0/ 8,2,0,1/ 9,1,1,0", PLAIN),
        ("Weeks,Failures,Removed,Survivors/ 5,1,0,2/ 8,0,1,1/ 9,1,0,0", PLAIN),
        ("Lower,Upper,Censoring/ NA,3,left/ 4,6,interval/ 7,7,none/ 9,NA,right", MIXED),
        ("days,status/ 0,S/ 5,F", [(0, INF), (5, 5)]),
        ("time,at risk,failed,removed/ 5,3,1,0/ 8,2,0,1/ 9,1,1,0", PLAIN),
        ("Truncation Time,Hours,Status/ 2,5,F/ ,8,S", [(5, 5, 2), (8, INF, 0)]),
        (
            "Hours,Failure Mode/ 5,Seal/ 8,Suspended/ 9,C",
            [(5, 5, "Seal"), (8, INF, None), (9, 9, "C")],
        ),
        (
            "t,status,cause/ 5,1,seal/ 8,0,/ 9,1,unknown",
            [(5, 5, "seal"), (8, INF, None), (9, 9, None)],
        ),
        ("Date in,Date out,Status/ 2024-02-27,2024-03-03,F/ 2024-01-01,2024-01-09,S", PLAIN[:2]),
        ("Date in,Date out,Status/ 45349,45354,F/ 20240101,20240109,S", PLAIN[:2]),
        ("Installed,Removed,Status/ 27.02.2024,03.03.2024,F/ 1.1.2024,9.1.2024,S", PLAIN[:2]),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_usual_layouts_need_no_option(read, content, expected):
    same(read(content), expected)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("time,status/ 5,2/ 8,1/ 9,2", {"failure": 2}, PLAIN),
        ("time,status/ 5,1/ 8,2/ 9,1", {"failure": "1"}, PLAIN),
        ("time,status/ 5,1/ 8,0/ 9,2", {"failure": [1, 2]}, PLAIN),
        ("time,Zustand/ 5,defekt/ 8,heil/ 9,defekt", {"failure": "Defekt"}, PLAIN),
        ("time,Result/ 5,Failed/ 8,Suspended/ 9,Faild", {"failure": ["failed", "faild"]}, PLAIN),
        ("start,stop,event/ 2,5,1/ 0,8,0", {"entry": "start"}, [(5, 5, 2), (8, INF, 0)]),
        ("Start Hours,End Hours,Status/ 2,5,F/ 0,8,S", {"since": 1}, [(2, 5), (8, INF)]),
        ("von,hours,count/ 0,3,1/ 3,6,1/ 6,9,1", {"since": "von"}, [(0, 3), (3, 6), (6, 9)]),
        ("Failure Hours,Suspensions/ 5,8/ 9,12", {"suspensions": 2}, [*PLAIN, (12, INF)]),
        (
            "Inspection time,failed,removed/ 3,1,0/ 6,1,1",
            {"since": "previous"},
            [(0, 3), (3, 6), (6, INF)],
        ),
        (
            "Hours at inspection,failed/ 3,yes/ 6,no/ 7,yes",
            {"since": 0},
            [(0, 3), (0, 7), (6, INF)],
        ),
        (
            "time,status,Number of Bearings/ 5,F,1/ 8,S,2",
            {"count": 3},
            [(5, 5), (8, INF), (8, INF)],
        ),
        ("time,status,Anzahl/ 5,F,1/ 8,S,5", {"count": "Anzahl"}, [(5, 5)] + [(8, INF)] * 5),
        ("age,Dauer,status/ 3,5,1/ 3,8,0/ 4,9,1", {"time": "Dauer"}, PLAIN),
        (
            "Hours,Mode/ 5,Seal/ 8,/ 9,Seal",
            {"failure": "Seal"},
            [(5, 5, "Seal"), (8, INF, None), (9, 9, "Seal")],
        ),
        ("Hours,Mode/ 5,Seal/ 8,Intact", {"failure": "Seal"}, [(5, 5, "Seal"), (8, INF, None)]),
        ("Date in,Date out/ 01/02/2024,06/02/2024", {"dates": "dmy"}, [(5, 5)]),
        (
            "Date in,Date failed/ 2024-01-01,2024-01-06/ 2024-01-02,",
            {"until": "2024-01-10"},
            PLAIN[:2],
        ),
        (
            "A,B/ 2024-01-01,2024-01-06/ 2024-01-01,2024-01-10",
            {"entry": "A", "time": "B"},
            PLAIN[::2],
        ),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_advice_once_followed_gives_the_right_answer(read, content, options, expected):
    with pytest.raises(ValueError) as asked:
        read(content)
    for name in options:
        assert re.search(rf"option (\w+(, | or ))*{name}\b", str(asked.value))
    same(read(content, **options), expected)


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("lower,upper/ 1,2/ 5,3", {}, r"row 3, column 1 \('lower'\).*after the time"),
        ("entry,time/ 1,2/ 5,3", {}, r"row 3, column 1 \('entry'\).*after the time"),
        ("entry,lower,upper/ 0,1,2/ 2,1,3", {}, r"row 3, column 1.*after the start"),
        ("lower,upper,status/ 1,2,Interval/ 1,3,Exact", {}, "row 3, column 3.*contradicts"),
        ("lower,upper,status/ 1,2,Right", {}, "row 2, column 3.*contradicts"),
        ("lower,upper,status/ 1,Inf,Failed", {}, "row 2, column 3.*contradicts"),
        ("lower,upper/ 1,2/ NA,NA", {}, "row 3.*no time"),
        ("hours,inspected,failed/ 4,39,2/ 10,53,4", {}, "'inspected'.*on test.*since to 0"),
        ("lower,upper,kaputt/ 1,2,1/ 3,4,0", {}, "'kaputt'.*which units failed"),
        ("time,status/ 1,/ 2,", {}, "row 2, column 2.*fill the column"),
        ("Failures,Suspensions/ 1,4/ ,5/ 3,6", {}, "row 3, column 1"),
        ("time,status/ 1,Exact/ 3,Interval", {}, "row 3.*since"),
        ("time,status,mode/ 1,F,seal/ 3,F,Suspended", {}, "row 3, column 3.*survivor"),
        ("time,status/ 1,F/ 3,?", {"failure": "F"}, "row 3.*fill it in"),
        ("time,status/ 1,F/ 3,S", {"failure": "X"}, "nowhere in column 2.*'F', 'S'"),
        ("time,kaputt/ 1,1/ 2,0/ 3,1/ 4,?", {}, "'kaputt'.*which units failed"),
        ("start,stop,event/ 1,2,1", {"event": "event"}, "'start'.*entry"),
        ("time,time2,event/ 1,2,1/ 2,5,1", {"time": "time2"}, "'time'.*entry"),
        ("time,ok,n/ 1,1,4/ 2,0,2", {"event": "ok"}, "'n'.*count"),
        ("time,event,Type/ 1,1,Left/ 2,1,Exact/ 3,1,Left", {}, "'Type'.*which units failed"),
        ("time,event,right truncation/ 5,1,4", {}, "row 2, column 3.*before the time"),
        ("time,event,right truncation/ 4,0,4", {}, "row 2, column 3.*working then"),
        ("time,status/ 0,F/ 3,S", {}, "row 2.*first look.*leave it out"),
        ("time,failed,at risk/ 1,2,10/ 2,3,5", {}, "on test"),
        ("time,temp/ 1,60", {"where": {"temp": 70}}, "keeps no row.*60"),
        ("Date in,Date out/ 2024-02-01,2024-01-01", {}, "row 2, column 2.*before"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_bad_rows_and_doubts_that_outlast_an_option(read, content, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(content, **options)


def test_what_was_understood_is_said_and_kept(read):
    content = "Serial,Hours,Status,DegreesC,Lot,Notes/ 1,5,F,60,A,/ 2,8,S,60,B,hm/ 3,2,F,80,A,"
    content += "/ 4,x,F,90,A,"
    data = read(content, where={"degreesc": [60, "80.0"]})
    assert data.reading.columns == {
        "time": "Hours",
        "event": "Status",
        "covariates": ["DegreesC", "Lot"],
    }
    assert "Left out: 'Serial', 'Notes'.\nKept 3 of 4 rows." in str(data)
    assert data.to_dict()["covariates"] == {"DegreesC": [80, 60, 60], "Lot": ["A", "A", "B"]}
    assert list(read(content, where={4: 60}, covariates="Lot").covariates) == ["Lot"]


@pytest.mark.parametrize("library", [pd, pl])
def test_frames_follow_the_same_rules(library):
    same(jc.read(library.DataFrame({"Lower": [None, 4, 7, 9], "Upper": [3.0, 6, 7, INF]})), MIXED)
    same(jc.read(library.DataFrame({"Hours": [5, 8, 9], "Failed": [True, False, True]})), PLAIN)
    dates = [datetime.datetime(2024, 1, day, 12) for day in (1, 6)]
    same(jc.read(library.DataFrame({"Date in": dates[:1], "Date out": dates[1:]})), [(5, 5)])
    with pytest.raises(ValueError, match=r"the frame: row 1, column 2.*failure"):
        jc.read(library.DataFrame({"time": [5, 8], "status": [2, 1]}))


def rewritten(rows, change):
    book, saved, out = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(
                name, change(old.read(name).decode()) if "sheet1" in name else old.read(name)
            )
    return out.getvalue()


def test_workbooks_hide_no_cell(read):
    def prefixed(xml):
        return re.sub(r"<(/?)(?=\w)", r"<\1x:", xml).replace("xmlns=", "xmlns:x=")

    def reordered(xml):
        return re.sub(r'<c (r="\w+") (t="\w+")', r"<c \2 \1", xml)

    old, out = xlwt.Workbook(), io.BytesIO()
    sheet = old.add_sheet("data")
    for row, value in ((0, "time"), (1, 1.5), (3, 4)):
        sheet.write(row, 0, value)
    sheet.row(2).set_cell_error(0, "#N/A!")
    old.save(out)
    column = [["time"], [1.5], ["#N/A"], [4]]
    for content in (out.getvalue(), rewritten(column, prefixed), rewritten(column, reordered)):
        with pytest.raises(ValueError, match="row 3, column 1"):
            read(content)

    def saved_empty(xml):
        return xml.replace('<c r="A3">', '<c r="A3" t="str">')

    same(read(rewritten([["time"], [5], ['=""'], [9]], saved_empty)), PLAIN[::2])
    with pytest.raises(ValueError, match="row 1"):
        read(rewritten([[datetime.timedelta(hours=30)], [5], [9]], str))
    content = rewritten(column, str)
    start = content.index(b"sheet1.xml") + 10
    with pytest.raises(ValueError, match="not a readable workbook"):
        read(content[:start] + b"\xff" * 20 + content[start + 20 :])


def test_one_cause_can_be_kept_and_an_empty_inspection_still_counts(read):
    expected = [(5, 5, "Seal"), (8, INF, None), (9, INF, None)]
    same(read("t,status,mode/ 5,F,Seal/ 8,S,/ 9,F,Shaft", failure="seal"), expected)
    same(read("t,mode/ 5,Seal/ 8,Suspended/ 9,Shaft", failure="seal"), expected)
    same(read("t,count/ 2,1/ 4,0/ 6,1", since="previous"), [(0, 2), (4, 6)])
