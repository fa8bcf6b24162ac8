"""What a column's heading says about its role."""

import re
import unicodedata

from jaxcens.files.sources import Cell

_UNITS = """h hr hrs hour hours min mins minute minutes s sec secs second seconds ms day days
    week weeks month months year years cycle cycles km kilometers kilometres mile miles
    revolutions revs"""
_TIME = f"time times t life lives lifetime lifetimes lifelength age duration ttf mileage {_UNITS}"
_FILLER = {"of", "at", "in", "is", "the", "i", "flag", "indicator", "code", "right", "items"}
_AMOUNT = {"n", "no", "num", "number", "count", "qty", "quantity", "units"}
_WORDS = {
    "removed": "r ri removed removal removals withdrawn withdrawal withdrawals",
    "failed": "failed failures failure fail fails",
    "event": "event events status state delta observed outcome died dead death",
    "censored": "censored suspended suspension suspensions",
    # Packages disagree on whether 1 in a column so named is a failure or a censored unit.
    "unclear flag": "cens censor censoring",
    "count": "count counts qty quantity freq frequency",
    "unclear count": "n num number units weight weights",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}
_ONE_IS_CENSORED = re.compile(r"1\s*[=:]\s*(cens|susp|surv|alive)|0\s*[=:]\s*(fail|event|dead)")
_ONE_IS_FAILED = re.compile(r"0\s*[=:]\s*(cens|susp|surv|alive)|1\s*[=:]\s*(fail|event|dead)")


def plain_name(heading: Cell) -> str:
    """A heading without its case, spacing or punctuation."""
    return "".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", str(heading)).casefold()))


def is_unit(text: str) -> bool:
    """Whether the text is a unit of time or of use, and nothing else."""
    return text.casefold() in _UNITS.split()


def _words(heading: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", heading))
    bare = re.sub(r"\(.*?\)|\[.*?\]", " ", spaced)
    return re.findall(r"[^\W_]+", (bare if bare.strip() else spaced).casefold())


def role_of(heading: Cell) -> str | None:
    """time, one of the keys of ``_WORDS``, or None for a heading that means nothing here."""
    text = str(heading)
    words = [word for word in _words(text) if word not in _FILLER]
    if _ONE_IS_CENSORED.search(text.casefold()):
        return "censored"
    if _ONE_IS_FAILED.search(text.casefold()):
        return "event"
    if words in (["f", "s"], ["f", "or", "s"], ["state", "f", "or", "s"]):
        return "event"
    if words in (["number", "state"], ["number", "units"]):
        return "count"
    if _is_time(words):
        return "time"
    if len(words) > 1:
        words = [word for word in words if word not in _AMOUNT] or ["count"]
    if (
        len(words) == 2
        and words[1] == "status"
        and words[0] in ("failure", "unit", "event", "test")
    ):
        return "event"
    return _ROLES.get(words[0]) if len(words) == 1 else None


def _is_time(words: list[str]) -> bool:
    if not words or {"date", "stamp", "start", "id", "per"} & set(words):
        return False
    names = set(_TIME.split())
    # A short unit counts only alone, so that "sample s" or "T max" is no time.
    long = any(word in names and len(word) > 2 for word in words)
    joined = "".join(words) in ("failuretime", "timetofailure", "survivaltime", "eventtime")
    return long or joined or (len(words) == 1 and words[0] in names - {"s"})
