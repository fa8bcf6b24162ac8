"""What a table's values and declared types show, whatever its headings say."""

import csv
import datetime
import decimal
import io
import warnings

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import jaxcens as jc
from tests.support import SAMPLES, close, outside_file

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "test.dat"
        is_text = isinstance(content, str)
        path.write_bytes(content.replace("/ ", "\n").encode() if is_text else content)
        return jc.read(path, **options)

    return write_and_read


def sample(name, **options):
    return jc.read(SAMPLES / f"{name}.csv", **options)


def rows(data):
    return [(x["time"], x["failed"], x["removed"]) for x in data.rows()]


def workbook(lines, formats=(), epoch=None):
    book, out = openpyxl.Workbook(), io.BytesIO()
    book.epoch = epoch or book.epoch
    for line in lines:
        book.active.append(line)
    for cell, style in formats:
        book.active[cell].number_format = style
    book.save(out)
    return out.getvalue()


@pytest.mark.parametrize("heading", ["Number in Group", "No. in group", "Group size"])
def test_the_size_of_a_group(read, heading):
    assert rows(read(f"{heading},State,Hours/ 2,F,410/ 45,S,2000")) == [(410, 2, 0), (2000, 0, 45)]


@pytest.mark.parametrize(
    "heading", ["NFailures", "nfail", "Returns", "Claims", "Deaths", "Defects", "Rejects", "Broken"]
)
def test_failures_by_week(read, heading):
    assert rows(read(f"Week,{heading}/ 1,40/ 2,22/ 3,0/ 4,7")) == [
        (1, 40, 0),
        (2, 22, 0),
        (4, 7, 0),
    ]


def test_a_column_that_could_count_is_named_with_each_meaning(read):
    content = "Week,Kappaleet/ 1,40/ 2,22/ 3,12/ 4,7"
    with pytest.warns(UserWarning, match=r"'Kappaleet'.*n is 4.*81.*count.*85.*removed.*ignore"):
        assert read(content).n == 4
    for option, n in {"count": 81, "removed": 85, "covariates": 4, "ignore": 4}.items():
        assert read(content, **{option: "Kappaleet"}).n == n


@pytest.mark.parametrize(
    "values",
    [
        "1 2 3 4 5 6",
        "60 60 80 80 100 100",
        "2 2 2 3 3 3",
        "48211 90377 10293 55120 73301 20044",
        "2019 2021 2020 2018 2022 2015",
        "1.5 2 3 4 2 9",
    ],
)
def test_values_that_speak_against_a_count(read, values):
    lines = (f"{10 + 37 * i**2},F,{x}" for i, x in enumerate(values.split()))
    assert read("/ ".join(["Hours,Status,xq", *lines])).n == 6


def test_gaps_that_could_mark_survivors(read):
    content = "Hours,Vikapäivä/ 31,2022-07-01/ 90,/ 52,2022-12-03"
    with pytest.warns(UserWarning, match="'Vikapäivä'.*empty in 1 of 3.*event.*censored"):
        assert read(content).failures == 3
    assert rows(read(content, event=2)) == [(31, 1, 0), (52, 1, 0), (90, 0, 1)]
    assert rows(read(content, censored=2)) == [(31, 0, 1), (52, 0, 1), (90, 1, 0)]


@pytest.mark.parametrize(
    "content",
    [
        "Unit,Hours/ A,410/ B,760/ C,1150/ Total,2320/ Mean,773.3/ Std dev,370",
        "Nr,Hours/ 1,410/ 2,760/ 3,1150/ Yhteensä,2320",
        "Hours,Status/ 410,F/ 760,F/ 1150,F/ 773.33,",
        "Unit,Hours/ A,410/ B,760/ Subtotal,1170/ C,1150/ Subtotal,1150",
        "Hours,Count/ 410,1/ 760,1/ 1150,1/ Total,3",
    ],
)
def test_summaries_are_left_out(read, content):
    data = read(content)
    assert data.times.tolist() == [410, 760, 1150] and "as a summary" in str(data)


def test_a_sum_with_nothing_else_to_show_for_it(read):
    content = "Hours/ 410/ 760/ 1150/ 2320"
    with pytest.warns(UserWarning, match="column 1.*sum or the mean.*row 5.*totals"):
        assert read(content).n == 4
    assert [read(content, totals=x).n for x in (True, False)] == [3, 4]
    assert read("Hours/ 1/ 3/ 2/ 2").n == 4


def test_the_total_of_a_long_table(read):
    times = np.random.default_rng(0).integers(1, 999, 5000)
    content = "/ ".join(["Unit,Hours", *(f"u{i},{x}" for i, x in enumerate(times))])
    assert read(f"{content}/ Total,{times.sum()}").n == 5000


CHART = [(1, 9, 306), (2, 9, 252), (3, 7, 187)]


@pytest.mark.parametrize(
    "content",
    [
        "Month,Shipped,Feb,Mar,Apr/ Jan,200,2,4,7/ Feb,260,,3,5/ Mar,310,,,4",
        "Erä;Toimitettu;a;b;c;yht/ A;200;2;4;7;13/ B;260;;3;5;8/ C;310;;;4;4/ ;770;2;7;16;25",
        "Month,Shipped,Feb,Mar,Apr,Remarks/ 1,200,2,4,7,seen/ 2,260,,3,5,seen/ 3,310,,,4,",
        "Lot,Sold,1,2,3/ A,200,2,4,7/ B,260,3,5,/ C,310,4,,",
        "Lot,Sold,2024-02-01,2024-03-01,2024-04-01/ A,200,2,4,7/ B,260,0,3,5/ C,310,0,0,4",
    ],
)
def test_warranty_charts(read, content):
    data = read(content)
    times, failed, removed = map(np.asarray, (data.times, data.failed, data.removed))
    assert [(t, failed[times == t].sum(), removed[times == t].sum()) for t in (1, 2, 3)] == CHART
    assert set(read(content, since="previous").since[failed > 0].tolist()) == {0, 1, 2}


def test_a_triangle_with_no_shipments_is_refused(read):
    with pytest.raises(ValueError, match=r"triangle of counts.*option count"):
        read("Month,Feb,Mar,Apr/ 1,2,4,7/ 2,,3,5/ 3,,,4")


def test_a_unit_that_appears_several_times(read):
    for name, failures in (("repeated_unit", 5), ("fails_taken_as_count", 3)):
        with pytest.warns(UserWarning) as caught:
            data = sample(name)
        assert (data.n, data.failures) == (8, failures)
        assert "'Unit') has the same unit in several rows" in str(caught[0].message)
    assert sample("repeated_unit", ignore="Unit").n == 8
    foreign = (SAMPLES / "repeated_unit.csv").read_text().replace("Unit", "Laite")
    with pytest.warns(UserWarning, match="'Laite'.*same unit"):
        read(foreign)


def test_advice_does_not_drop_the_other_end_or_the_other_covariates(read):
    for end in ("LoadL", "LoadU"):
        with pytest.raises(ValueError, match="since"):
            sample("lower_end_dropped", time=end)
    with pytest.warns(UserWarning, match="'LoadL'.*one end of an interval"):
        read("LoadL,LoadU/ 11,20/ 25,31/ 32,47", time="LoadU")
    assert list(sample("covariates_advice", covariates="Soak time").covariates) == [
        "Temp",
        "Soak time",
        "Volts",
    ]
    assert list(sample("covariates_advice", covariates="Temp", ignore=4).covariates) == ["Temp"]


def test_status_codes(read):
    for options in ({}, {"event": "Code"}):
        with pytest.raises(ValueError, match="option codes"):
            sample("status_codes", **options)
    with pytest.warns(UserWarning, match="all read as exact.*option codes"):
        sample("status_codes", failure=[1, 2])
    codes = {0: "right", 1: "exact", 2: "left", 3: "interval"}
    data = read("lower,upper,status/ ,3,2/ 4,6,3/ 7,7,1/ 9,,0", codes=codes)
    assert (data.since.tolist(), data.times.tolist(), data.withdrawn) == (
        [0, 4, 7, 9],
        [3, 6, 7, 9],
        1,
    )
    with pytest.raises(ValueError, match=r"row 3.*not among"):
        read("time,status/ 1,1/ 2,7", codes=codes)


def test_both_kinds_of_truncation_in_one_column(read):
    data = read("Hours,Truncation Time,Truncation Type/ 5,2,Left/ 6,9,Right/ 7,,")
    assert (data.entry.tolist(), data.cutoff.tolist()) == ([2, 0, 0], [np.inf, 9, np.inf])
    with pytest.warns(UserWarning, match="option cutoff"):
        assert (
            jc.read(jc.LifeTest([5, 6], cutoff=[9, 8]).to_pandas().drop(columns="removed")).cutoff
            is None
        )


def test_durations(read):
    hours, rest = [10.5, 25, 31.25, 47], {"status": [1, 1, 0, 1], "age": [61, 45, 70, 52]}
    spans = [datetime.timedelta(hours=x) for x in hours]
    lines = [["xq", *rest], *zip(spans, *rest.values(), strict=True)]
    for data in (
        sample("clock_durations"),
        jc.read(pd.DataFrame({"xq": spans} | rest)),
        jc.read(pl.DataFrame({"xq": spans} | rest)),
        read(workbook(lines, [(f"A{i}", "[h]:mm") for i in range(2, 6)])),
    ):
        close(data.times, hours)
        assert data.reading.unit == "hours" and "Times are in hours." in str(data)
    close(jc.read(pd.DataFrame({"Days": spans})).times, np.divide(hours, 24))
    close(read("Life (mm:ss)/ 1:30/ 45:00").times, [0.025, 0.75])


def test_times_of_day_are_not_durations(read):
    assert read("Time,Hours/ 08:15,410/ 17:40,760").times.tolist() == [410, 760]
    content = "time,status,age/ 08:15,1,61/ 17:45,0,45"
    with pytest.raises(ValueError, match=r"'time'.*no plain numbers.*option time"):
        read(content)
    assert read(content, time="time").times.tolist() == [8.25, 17.75]


def test_numbers_under_a_date_heading(read):
    with pytest.raises(ValueError, match=r"numbers for dates.*'years'"):
        sample("years_as_dates", until="2024-01-01")
    data = sample("years_as_dates", until="2024-01-01", dates="years")
    assert data.times[data.removed > 0].tolist() == [17, 26] and data.reading.unit == "years"
    content = "Date in,Date failed/ 19723,19728/ 19724,"  # from 2024-01-01, as R counts
    with pytest.raises(ValueError, match="'unix'"):
        read(content, until="2024-01-10")
    assert rows(read(content, until="2024-01-10", dates="unix")) == [(5, 1, 0), (8, 0, 1)]
    lines = [["Date in", "Date out"], [datetime.datetime(2024, 1, 1), 43835]]
    assert read(workbook(lines, epoch=CALENDAR_MAC_1904)).times.tolist() == [5]


def test_dates_of_shipment_and_return(read):
    assert rows(sample("ship_and_return", until="2025-12-31")) == [
        (143, 1, 0),
        (282, 1, 0),
        (303, 0, 1),
        (350, 0, 1),
    ]
    content = (SAMPLES / "ship_and_return.csv").read_text().replace("Ship Date,Return Date", "a,b")
    with pytest.raises(ValueError, match="option entry"):
        read(content, until="2025-12-31")


def test_a_flag_for_each_cause(read):
    with pytest.raises(ValueError, match=r"'Seal'.*'Shaft'.*name them all with the option cause"):
        sample("flag_per_cause")
    data = sample("flag_per_cause", cause=["Seal", "Shaft"])
    assert data.cause.tolist() == ["Seal", "Shaft"] * 2 + [None] * 2 and data.withdrawn == 2
    with pytest.raises(ValueError, match=r"row 3.*second cause"):
        read("Hours,a,b/ 1,x,/ 2,x,x", cause=["a", "b"])


def test_a_column_for_each_stress_or_group(read):
    data = sample("column_per_stress")
    assert data.covariates["temperature (C)"].tolist() == [120] * 3 + [100] * 3 + [80] * 3
    assert (data.withdrawn, data.duration) == (1, 5200)
    assert read("30 kV;32 kV/ 7,7;0,3/ 17;/ 20;").covariates["stress (kV)"].tolist() == [
        32,
        30,
        30,
        30,
    ]
    with pytest.raises(ValueError, match="option wide"):
        read("Acme,Zenith/ 5,8/ 9,7")
    assert read(
        "Acme,Zenith/ 5,8/ 9,7", wide="maker", where={"maker": "Zenith"}
    ).times.tolist() == [7, 8]
    assert read("80,100/ 9,5/ 8,", wide="temp").covariates["temp"].tolist() == [100, 80, 80]


@pytest.mark.parametrize("levels", [[3, 1, 2], ["1.10", "1.1", "2"]])
def test_categories_are_labels_in_their_order(levels):
    times, texts = [1.0, 2, 4, 8, 16, 32], list(map(str, levels))
    for frame in (
        pd.DataFrame({"time": times, "status": 1, "g": pd.Categorical(levels[::-1] * 2, levels)}),
        pl.DataFrame(
            {"time": times, "status": 1, "g": pl.Series(texts[::-1] * 2, dtype=pl.Enum(texts))}
        ),
    ):
        data = jc.read(frame)
        assert data.covariates["g"].names == tuple(texts)
        assert jc.read(frame, where={"g": levels[0]}).times.tolist() == [4, 32]
    life = jc.fit(jc.regression(jc.Exponential, rate="g"), data).distribution
    close([life.at(g=x).rate for x in levels], [2 / 36, 2 / 18, 2 / 9])


def test_other_declared_types():
    assert rows(jc.read(pd.Series([5, 9, 5, 7, 5]).value_counts())) == [
        (5, 3, 0),
        (7, 1, 0),
        (9, 1, 0),
    ]
    assert jc.read(pd.Series([5, 9, 7], name="life")[[0, 2]]).times.tolist() == [5, 7]
    exact = [decimal.Decimal("1.250"), decimal.Decimal("2.500")]
    for library in (pd, pl):
        assert jc.read(library.DataFrame({"time": exact})).times.tolist() == [1.25, 2.5]
        frame = library.DataFrame({"time": [1, 2], "volts": np.array([0.1, 0.2], np.float32)})
        assert jc.read(frame, where={"volts": 0.1}).times.tolist() == [1]


def test_causes_that_differ_only_in_punctuation(read):
    with pytest.warns(UserWarning, match=r"'Seal' and 'Seal\.'"):
        read("Hours,Mode/ 5,Seal/ 8,Seal./ 9,Shaft")


def test_the_unit_of_time_is_kept(read):
    for heading, unit in {
        "Time (h)": "hours",
        "Kilocycles": "kilocycles",
        "Hours x 1000": None,
        "t": None,
    }.items():
        assert read(f"{heading}/ 5/ 9").reading.unit == unit
    data = read("Time,Status/ (min),-/ 5,F/ 9,S")
    assert "times in minutes" in str(jc.fit(jc.Exponential, data))
    assert jc.plot.timeline(data).get_xlabel() == "time (minutes)"


def test_real_files_read_as_they_are_and_few_get_a_warning():
    index, answered, warned = outside_file("data/real"), 0, 0
    for row in csv.DictReader(index.read_text().splitlines()):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                data = jc.read(index.parent / "real" / row["file"])
            except ValueError:
                continue
        assert data.n == int(row["n"])
        answered, warned = (
            x + (row["ordinary"] == "1" and y)
            for x, y in ((answered, True), (warned, bool(caught)))
        )
    assert answered >= 48 and warned <= 8


def test_an_age_does_not_silently_stand_in_for_an_upper_end():
    frame = pd.DataFrame({"age": [27, 21, 77], "status": [0, 0, 1], "right": [73.75, 208, 41.5]})
    with pytest.warns(UserWarning, match="'right'.*may be the time"):
        jc.read(frame)
    assert jc.read(frame, time="right").times.tolist() == [41.5, 73.75, 208]


def test_a_total_of_two_rows_is_noticed_when_two_columns_add_up():
    frame = pd.DataFrame({"Failures": [492, 681, 1173], "Suspensions": [392, 841, 1233]})
    with pytest.warns(UserWarning, match="sum or the mean.*row 3"):
        jc.read(frame)
    assert jc.read(frame, totals=True).n == 4
