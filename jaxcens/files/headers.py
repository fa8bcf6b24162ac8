"""What a column's heading suggests. The cells and the other columns then confirm it or not."""

import re
import unicodedata
from typing import Literal

from jaxcens.data.requirements import STRESS
from jaxcens.files.sources import Cell

Guess = Literal[
    "time",  # plainly the time
    "timelike",  # some time, such as "soak time"
    "age",  # the time only if nothing else is
    "inspection",
    "suspensions",
    "lower",
    "upper",
    "since",
    "entry",
    "start",  # since or entry
    "cutoff",
    "truncation kind",
    "other censoring",
    "removed",
    "failed",
    "events",  # "number of events": failures, or units if there is also a status
    "tally",  # "returns": failures if nothing else tells of them, and else perhaps a covariate
    "event",
    "censored",
    "unclear flag",  # packages disagree on whether 1 under "cens" is a failure
    "count",
    "unclear count",
    "at risk",
    "cause",
    "group",
    "name",
    "note",
    "",
]
TIMES = "time", "timelike", "age", "inspection", "upper"


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_UNITS = _set("""h hr hrs hour hours min mins minute minutes s sec secs second seconds ms day days
    week weeks month months year years yrs cycle cycles km kilometer kilometers kilometre kilometres
    mile miles revolutions revs""")
_MULTIPLE = re.compile(r"(?:kilo|mega|k|m)(?=cycle|hours|hrs|rev|miles)")
_TIME = _set("""time times t life lives lifetime lifetimes lifelength duration ttf mileage odometer
    distance survival futime rfstime survtime stime ftime runtime failtime failuretime eventtime
    survivaltime timetofailure""")
_AGE = _set("age year month week day")
_FILLER = _set("of at in is the i flag indicator code items")
_SCALE = _set("x hundred hundreds thousand thousands million millions 100 1000")
_FAILURE = _set("failed failures failure fail fails")
_CAME_BACK = _FAILURE | _set("return returned claim claimed death died")
_SUSPENSION = _set("censored suspended suspension suspensions runouts")
_OF_THE_TEST = _FAILURE | _set("""to or on event test operating running run total observed follow up
    service usage elapsed breakdown death state censoring unit until""")
_START = _set("start begin beginning from tstart starttime")
_END = _set("end stop tstop exit finish to endtime stoptime")
_BOUND = _set("bound limit end endpoint point interval inspection observation state test period")
_INSPECTION = _set("inspection inspections inspected readout checked check visit")
_AMOUNT = _set("n no num nr nb number count counts qty quantity units")
_TALLY = _set("returns returned claims deaths defects defectives rejects rejected broken")
_ON_TEST = _set("risk atrisk nrisk entering tested inspected exposed survivors surviving remaining")
_THING = _set("unit specimen sample item part patient subject obs case test")
_GROUP = _set("""group groups treatment treat trt rx arm sex gender design type batch lot supplier
    vendor manufacturer brand model material site location plant line subset version dose level
    operator machine rig chamber""")
_ALONE: dict[Guess, frozenset[str]] = {
    "removed": _set("r ri removed removal removals withdrawn withdrawal withdrawals"),
    "failed": _FAILURE,
    "event": _set("event events status state delta observed outcome died dead death fustat"),
    "censored": _SUSPENSION,
    "unclear flag": _set("cens censor censoring cen cnsr"),
    "count": _set("count counts qty quantity freq frequency"),
    "unclear count": _set("n num number units weight weights wt wts"),
}
_ONE_IS_CENSORED = re.compile(r"1\s*[=:]\s*(cens|susp|surv|alive)|0\s*[=:]\s*(fail|event|dead)")
_ONE_IS_FAILED = re.compile(r"0\s*[=:]\s*(cens|susp|surv|alive)|1\s*[=:]\s*(fail|event|dead)")


def plain_name(heading: Cell) -> str:
    """A heading without its case, spacing or punctuation."""
    return "".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", str(heading)).casefold()))


def is_unit(text: str) -> bool:
    """Whether the text is a unit of time or of use, and nothing else."""
    return _MULTIPLE.sub("", text.casefold()) in _UNITS


def words_of(heading: Cell) -> list[str]:
    """A heading's words, less any in brackets."""
    text = unicodedata.normalize("NFKC", str(heading or ""))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|In\b)", " ", text)
    bare = re.sub(r"\(.*?\)|\[.*?\]", " ", spaced)
    found = re.findall(r"[^\W\d_]+|\d+", (bare if bare.strip() else spaced).casefold())
    split = (re.fullmatch("(n|num)(fail(?:s|ed|ures?)?|events?|deaths)", x) for x in found)
    parts = (match.groups() if match else [x] for match, x in zip(split, found, strict=True))
    return [_MULTIPLE.sub("", word) for part in parts for word in part]


def is_amount(heading: Cell) -> bool:
    """Whether a heading speaks of how many there are. "Lot number" does not."""
    words = words_of(heading)
    return bool(set(words[:1]) & _AMOUNT or set(words) & _set("size qty quantity count units"))


def is_grouping(heading: Cell) -> bool:
    """Whether a heading names something that many units share, such as a batch."""
    return bool(set(words_of(heading)) & _GROUP or STRESS.search(str(heading)))


def measure_of(heading: Cell) -> set[str]:
    """The words that say what kind of time a heading is."""
    return set(words_of(heading)) & (_TIME | _UNITS | _AGE)


def is_age(heading: Cell) -> bool:
    """Whether a heading is of the kind that is more often a covariate than a time."""
    return role_of(heading) == "age" and bool({"age", "year"} & measure_of(heading))


def role_of(heading: Cell) -> Guess:
    """The likeliest role, which is empty for a heading that means nothing here."""
    text, every = str(heading or "").casefold(), words_of(heading)
    words = set(every) - _FILLER
    if {"cause", "mode"} & words and "=" in text:
        return "cause"
    if _ONE_IS_CENSORED.search(text):
        return "censored"
    if _ONE_IS_FAILED.search(text):
        return "event"
    if {"f", "s"} <= words <= {"f", "s", "or", "state", "status"}:
        return "event"
    if words - _AMOUNT in ({x} for x in _ON_TEST):
        return "at risk"
    if set(every) == {"failure", "code"}:
        return "cause"
    if not words or {"date", "stamp", "timestamp", "per", "rate"} & words:
        return ""
    if words & _set("note notes comment comments remark remarks description"):
        return "note"
    if words & _set("id serial sn barcode name index row rownames unnamed"):
        return "name"
    bracketed = (
        set(re.findall("lower|upper|left|right|start|end|entry", text)) if "(" in text else set()
    )
    return _kind_of_time(words, bracketed & set(re.findall(r"\w+", text))) or _other(words, text)


def _kind_of_time(words: set[str], hints: set[str]) -> Guess:
    # A short unit counts only alone, so that "sample s" or "T max" is no time.
    measures = {x for x in words if x in _TIME | _UNITS | _AGE or x.endswith("time")} - _START
    is_time = any(len(x) > 2 for x in measures) or (
        words - _SCALE - {"0", "1", "2"} == measures != {"s"}
    )
    is_time = is_time and bool(measures)
    rest = (words - measures - _SCALE) | (hints if is_time else set())
    if any(x.startswith("trunc") for x in rest):
        if "right" in rest:
            return "cutoff"
        return "truncation kind" if rest & {"type", "side"} else "entry"
    if rest & {"left", "interval"} and any(x.startswith("cens") for x in rest):
        return "other censoring"
    if rest & _set("entry enter entered entering") and not rest & (_AMOUNT | {"type"}):
        return "entry"
    is_earlier = rest & _set("last previous prior prev")
    if words == {"since"} or (is_earlier and rest & (_INSPECTION | _set("good ok working seen"))):
        return "since"
    sides: dict[Guess, frozenset[str]] = {
        "lower": _set("lower left low lo lb l"),
        "upper": _set("upper right high hi ub u"),
        "start": _START,
        "time": _END,
    }
    for guess, marks in sides.items():
        if rest & marks and rest <= marks | _BOUND | (_OF_THE_TEST if is_time else set()):
            return "since" if guess == "start" and "interval" in rest else guess
    if rest & _INSPECTION and (is_time or len(words) == 1):
        return "inspection"
    if not is_time:
        return ""
    if rest in ({"0"}, {"1"}) or (rest & _START):
        return "start"
    if rest & (_SUSPENSION | {"censoring", "censor"}) and not rest & (_FAILURE | {"event"}):
        return "suspensions"
    if (measures <= _AGE or "age" in measures) and not rest & (_FAILURE | {"death", "event"}):
        return "age"
    is_plain = measures <= _TIME | _UNITS | _AGE | _END and rest <= _OF_THE_TEST | {"2"}
    return "time" if is_plain else "timelike"


def _other(words: set[str], text: str) -> Guess:
    words = words - {"right"} or words
    rest, has_amount = words - _AMOUNT, bool(words & _AMOUNT) or "#" in text
    if words & _set("cause causes mode modes mechanism reason fmode") or (
        "type" in words and words & (_FAILURE | {"event"})
    ):
        return "cause"
    if has_amount and rest and rest <= _ALONE["unclear flag"]:
        return "censored"
    is_size = words == {"group", "size"} or (rest == {"group"} and " in " in text.replace("_", " "))
    if is_size or (has_amount and (rest == {"state"} or (not rest and len(words) > 1))):
        return "count"
    if len(rest) == 1 and rest <= _TALLY and not (has_amount and rest == {"deaths"}):
        return "tally"
    if has_amount and rest and rest <= _FAILURE | _set("event events deaths dead died cases"):
        return "events"
    if rest & _ALONE["unclear flag"] and rest <= _ALONE["unclear flag"] | {"status", "type"}:
        return "unclear flag"
    if "status" in rest and rest <= _set("status failure unit event test vital final censored"):
        return "event"
    for guess, names in _ALONE.items():
        if len(rest or words) == 1 and (rest or words) <= names:
            return guess
    if rest & _GROUP or STRESS.search(text):
        return "group"
    if words - _set("no nr num number") <= _THING and not text.startswith(("number of", "no. of")):
        return "name"
    return "unclear count" if has_amount or words & {"freq", "frequency", "weight"} else ""


def is_failure_date(heading: Cell) -> bool:
    """Whether a date under this heading is there only for a unit that failed."""
    words = set(words_of(heading))
    return bool(words & _CAME_BACK) and not words & (_SUSPENSION | _END | {"or", "last"})


def date_role(heading: Cell) -> Literal["entry", "time", ""]:
    """Whether a column of dates is of units going in, or coming out."""
    words = set(words_of(heading))
    is_in = words & (
        _START
        | _set("in entry entered installed install installation commissioned started ship shipped")
        | _set("shipment sale sold purchase purchased delivery delivered manufactured built")
    )
    is_out = words & (_END | _CAME_BACK | _set("out removed removal ended stopped retired event"))
    return "" if bool(is_in) == bool(is_out) else "entry" if is_in else "time"
