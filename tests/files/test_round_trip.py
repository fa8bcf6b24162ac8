"""A random test, in any layout and among distractions, reads back the same or is asked about."""

import decimal
import string
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxcens as jc
from tests.support import quick_first

TIMES = ["time", "Hours", "Time (h)", "futime", "Kilocycles", "Life", "Age", "Dauer", "t"]
STATUSES = ["status", "Event", "Censoring Indicator", "State", "Result", "cens", "xq"]
COUNTS = ["count", "Qty", "Number in State", "n_events", "n", "Number of parts", "Weight"]
ENTRIES = ["entry", "Truncation Time", "start", "Age at entry", "tstart", "Start Hours"]
BOUNDS = [("Lower", "Upper"), ("left", "right"), ("L", "R"), ("from", "to"), ("time1", "time2")]
FLAGS = [("F", "S"), ("Failed", "Censored"), ("Failure", "Right"), (2, 1), (1, 2), ("kaputt", "ok")]


def random_test(rng):
    size, kind = rng.integers(4, 15), rng.choice(["right", "left", "interval"])
    upper = rng.integers(20, 900, size) * rng.choice([1, 0.25])
    is_failed = rng.permutation(np.r_[True, False, rng.random(size - 2) < 0.6])
    shares = {"right": [1], "left": [0, 1], "interval": [0, 0.5, 1]}[kind]
    since = np.where(is_failed, upper * rng.choice(shares, size), upper)
    count = rng.integers(1, 9, size) if rng.random() < 0.4 else None
    entry = since * rng.choice([0, 0.5], size) if rng.random() < 0.3 else None
    return kind, upper, since, is_failed, count, entry


def written(rng, kind, upper, since, is_failed, count, entry):
    def pick(options):
        return options[rng.integers(len(options))]

    words = np.select(
        [~is_failed, since == upper, since == 0], ["Right", "Exact", "Left"], "Interval"
    )
    layout = pick({"right": range(7), "left": [0, 1, 6], "interval": [0, 1]}[kind])
    if layout == 0:
        lower = np.where(since == 0, pick([0, np.nan]), since)
        table = dict(
            zip(
                pick(BOUNDS),
                (lower, np.where(is_failed, upper, pick([np.inf, np.nan]))),
                strict=True,
            )
        )
    elif layout == 1:
        lower = np.where((since == 0) & pick([True, False]), upper, since)
        table = dict(zip((*pick(BOUNDS), pick(STATUSES)), (lower, upper, words), strict=True))
    elif layout == 2:
        table = {pick(TIMES): upper, pick(STATUSES): np.where(is_failed, *pick(FLAGS))}
    elif layout == 3:
        modes = np.where(
            is_failed,
            rng.choice(["Seal", "Shaft"], len(upper)),
            pick(["Suspended", "None", "", "Intact"]),
        )
        table = {pick(TIMES): upper, pick(["Failure Mode", "cause", "xq"]): modes}
    elif layout == 4:
        units = 1 if count is None else count
        table = {
            pick(TIMES): upper,
            "failed": is_failed * units,
            pick(["removed", "Suspensions"]): ~is_failed * units,
        }
        count = None
    elif layout == 5 and count is None and entry is None:
        names = pick([("Failures", "Suspensions"), ("Failure Hours", "Suspension Hours")])
        return pd.DataFrame(
            dict(zip(names, map(pd.Series, (upper[is_failed], upper[~is_failed])), strict=True))
        )
    else:
        table = {pick(TIMES): upper, pick(STATUSES): words}
    table |= {} if count is None else {pick(COUNTS): count}
    table |= {} if entry is None else {pick(ENTRIES): entry}
    size = len(upper)
    distractions = {
        "": np.arange(size) + 1,
        "Serial number": rng.integers(1000, 9999, size),
        "age": rng.integers(20, 80, size),
        "year": rng.integers(1990, 2020, size),
        "sex": rng.choice(["F", "M"], size),
        "trt": rng.integers(0, 2, size),
        "Temp": rng.choice([60, 80], size),
        "Notes": rng.choice(["", "ok", "failed seal"], size),
        "fail": [""] * size,
        "Test date": ["2024-03-01"] * size,
    }
    table |= {name: values for name, values in distractions.items() if rng.random() < 0.2}
    return pd.DataFrame(table).iloc[:, rng.permutation(len(table))]


def essence(data):
    since = data.times if data.since is None else data.since
    entry = np.zeros(len(since)) if data.entry is None else data.entry
    return sorted(map(tuple, np.c_[data.times, since, entry, data.failed, data.removed]))


@pytest.mark.filterwarnings("ignore:.*sum or the mean")  # which a few small tables have by chance
@pytest.mark.parametrize("seed", quick_first(range(6), 0))
def test_a_random_table_is_never_misread(seed, tmp_path):
    rng, path, answered = np.random.default_rng(seed), tmp_path / "test.csv", 0
    for _ in range(300):
        test = _, upper, since, is_failed, count, entry = random_test(rng)
        frame, locale = written(rng, *test), [(",", "."), (";", ","), ("\t", ".")][rng.integers(3)]
        frame.to_csv(path, index=False, sep=locale[0], decimal=locale[1])
        try:
            data = jc.read(frame) if rng.random() < 0.3 else jc.read(path, decimal=locale[1])
        except ValueError:
            continue
        answered += 1
        truth = jc.LifeTest.from_events(upper, is_failed, count, since=since, entry=entry)
        assert essence(data) == essence(truth), path.read_text()
    assert answered > 75


def scrambled(rng, frame):
    """The table with some headings of random letters, and those headings."""
    letters = list(string.ascii_lowercase)
    names = {x: "".join(rng.choice(letters, 7)) for x in frame.columns if x and rng.random() < 0.35}
    return frame.rename(columns=names), list(names.values())


def with_a_summary(rng, frame):
    """A last row of sums or means, with or without a label, and in any language."""
    numbers = frame.select_dtypes("number")
    summary = (numbers.sum() if rng.random() < 0.5 else numbers.mean()).to_dict()
    label = rng.choice(["Total", "Yhteensä", ""])
    frame = frame.assign(Specimen=[f"u{i}" for i in range(len(frame))])
    return pd.concat([frame, pd.DataFrame([summary | {"Specimen": label}])], ignore_index=True)


def typed(rng, frame):
    """Declared types in place of plain ones: each says the same of the test."""
    frame = frame.copy()
    for name, column in frame.items():
        is_number = pd.api.types.is_numeric_dtype(column)
        if name in ("Hours", "Time (h)", "time", "t") and rng.random() < 0.6:
            frame[name] = pd.to_timedelta(column, "h")
        elif is_number and np.isfinite(column).all() and rng.random() < 0.4:
            frame[name] = [decimal.Decimal(str(x)) for x in column]
        elif is_number and rng.random() < 0.3:
            frame[name] = column.astype("float32")
        elif not is_number and rng.random() < 0.6:
            frame[name] = column.astype("category")
    if rng.random() < 0.3:
        return pl.DataFrame({k: [None if pd.isna(y) else y for y in x] for k, x in frame.items()})
    return frame.set_index(frame.columns[0]) if frame.columns[0] and rng.random() < 0.3 else frame


@pytest.mark.parametrize("seed", quick_first(range(4), 0))
@pytest.mark.parametrize("change", ["headings", "summary", "types"])
def test_a_table_is_read_right_or_refused_or_its_fault_is_named(change, seed, tmp_path):
    rng, path, right = np.random.default_rng([seed, len(change)]), tmp_path / "test.csv", 0
    for _ in range(200):
        test = _, upper, since, is_failed, count, entry = random_test(rng)
        frame = written(rng, *test)
        blamed = [f"{name!r}" for name in frame.columns]
        if change == "headings":
            frame, names = scrambled(rng, frame)
            blamed = [f"{name!r}" for name in names]
        frame = with_a_summary(rng, frame) if change == "summary" else frame
        frame.to_csv(path, index=False)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                data = jc.read(typed(rng, frame) if change == "types" else path)
            except ValueError:
                continue
        truth = jc.LifeTest.from_events(upper, is_failed, count, since=since, entry=entry)
        is_named = any(name in str(x.message) for x in caught for name in blamed)
        right += essence(data) == essence(truth)
        assert essence(data) == essence(truth) or is_named, path.read_text()
    assert right > 15
