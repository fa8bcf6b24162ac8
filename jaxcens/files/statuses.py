"""The words and codes that say what became of a unit."""

import enum
import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxcens.files.cells import MISSING, Column, is_missing, spelling
from jaxcens.files.sources import Cell


class CensoringStatus(enum.IntEnum):
    """What became of a unit. From ``FAILED`` up it failed; the finer values say more of when."""

    UNKNOWN = -1
    CENSORED = 0
    RIGHT = 1
    FAILED = 2
    EXACT = 3
    LEFT = 4
    INTERVAL = 5


_SPELLINGS = {
    CensoringStatus.FAILED: """f fail fails failed failure event dead died death observed broken
        broke fractured""",
    CensoringStatus.CENSORED: """s c susp suspend suspended suspension censor censored cens survived
        survivor survive surviving alive running removed withdrawn runout unfailed nofailure
        notfailed didnotfail stillrunning inservice working operating""",
    CensoringStatus.RIGHT: "right rightcensored rightcensor rcensored",
    CensoringStatus.EXACT: "exact uncensored exactfailure",
    CensoringStatus.LEFT: "left leftcensored leftcensor lcensored",
    CensoringStatus.INTERVAL: "interval intervalcensored intervalcensor",
}
_WORDS = {word: outcome for outcome, words in _SPELLINGS.items() for word in words.split()}
_LETTERS = {
    "e": CensoringStatus.EXACT,
    "l": CensoringStatus.LEFT,
    "r": CensoringStatus.RIGHT,
    "i": CensoringStatus.INTERVAL,
}
TRUE, _FALSE = ("1", "true", "t", "yes", "y"), ("0", "false", "no", "n")
_NO_CAUSE = ("0", "none", "ok", "pass", "passed")
_UNKNOWN_CAUSE = ("unknown", "masked", "unk", "undetermined")
_HINT = re.compile(
    r"censor|suspen|surviv|running|withdr|remov|unfail|(no|not) fail|intact|alive|end of|still|"
    r"run.?out|\b(ok|pass(ed)?|good|stopped|terminated|complete(d)?)\b"
)


CODES_ADVICE = (
    "If some code means left- or interval-censored, set the option codes in its place, as in "
    "0=right, 1=exact, 2=left"
)


def has_several_codes(column: Column) -> bool:
    """Whether a status has more numbers than failed and censored need."""
    return len(set(column.whole_numbers() or ())) > 2


def decoded(column: Column, codes: Mapping[Cell, str]) -> Column:
    """The column with each of the user's codes spelled out as the status that it stands for."""
    for meaning in codes.values():
        if _word(spelling(meaning)) not in _WORDS:
            raise ValueError(
                f"option codes has the meaning {meaning!r}: choose from exact, left, right and "
                "interval, or failed and censored"
            )
    meanings, spelled = {spelling(k): x for k, x in codes.items()}, column.spellings()
    is_known = column.mapped({k: x in meanings for k, x in spelled.items()}, 0) == 1
    column.require(is_known, "is not among those of the option codes")
    return column.with_cells([meanings[spelled[cell]] for cell in column.cells])


def by_presence(column: Column) -> Column:
    """A column such as a date of failure as a status: true where it is filled. Else as it is."""
    if (
        not column.head_has_gaps
        or column.is_empty
        or share_of_flags(column)
        or (has_several_codes(column) and max(column.whole_numbers() or [0]) < 10)
    ):
        return column
    return column.with_cells([str(not is_missing(x)) for x in column.cells])


def _word(text: str) -> str:
    return re.sub(r"[\W_]", "", text) if re.search("[a-z]", text) else text


def statuses_named(column: Column) -> dict[Cell, CensoringStatus]:
    """The cells that name a status in words, whatever the column's heading."""
    words = {cell: _word(text) for cell, text in column.spellings().items()}
    seen = set(words.values())
    known = _WORDS | (_LETTERS if seen & {"l", "i"} and seen <= {*_LETTERS, "f"} else {})
    known |= {"none": CensoringStatus.EXACT} if seen & {"left", "right", "interval"} else {}
    found = {cell: known[word] for cell, word in words.items() if word in known}
    return {k: x for k, x in found.items() if not (words[k] == "f" and "t" in seen)}


def is_spelled_out(column: Column) -> bool:
    """Whether some cell names a status in more than a letter."""
    return any(len(str(cell).strip()) > 1 for cell in statuses_named(column))


def share_of_flags(column: Column, words_only: bool = False) -> float:
    """The share of the filled cells that name a status, or are true or false."""
    head = column.head()
    named, flags = statuses_named(head), () if words_only else (*TRUE, *_FALSE, "f")
    return head.share(lambda cell, text: cell in named or text in flags)


def hints_at_survival(column: Column) -> list[Cell]:
    """The cells that sound as if a unit did not fail."""
    return [cell for cell, text in column.spellings().items() if _HINT.search(text)]


def _listed(column: Column, values: Sequence[Cell]) -> dict[Cell, CensoringStatus]:
    """The user's own list of what means failed. The rest did not, unless they are left-censored."""
    wanted, spelled = {spelling(value) for value in values}, column.spellings()
    if not column.holds_any(values):
        raise ValueError(
            f"option failure = {', '.join(map(repr, values))} is nowhere in column {column.label}, "
            f"which has {column.examples()}"
        )
    exact = {k: x for k, x in statuses_named(column).items() if x > CensoringStatus.FAILED}
    return {
        cell: exact.get(cell, CensoringStatus.FAILED)
        if text in wanted or exact.get(cell, CensoringStatus.EXACT) > CensoringStatus.EXACT
        else CensoringStatus.CENSORED
        for cell, text in spelled.items()
    }


def read_status(column: Column, true_is_failure: bool, failure: Sequence[Cell]) -> np.ndarray:
    """Each row's ``CensoringStatus``, from a column of flags or words."""
    spelled = column.spellings()
    if failure:
        meanings = {k: x for k, x in _listed(column, failure).items() if spelled[k] not in MISSING}
    else:
        flags = dict.fromkeys(TRUE, true_is_failure) | dict.fromkeys(
            (*_FALSE, "f"), not true_is_failure
        )
        known = {cell: flags[text] for cell, text in spelled.items() if text in flags}
        meanings = {
            k: CensoringStatus.FAILED if x else CensoringStatus.CENSORED for k, x in known.items()
        }
        meanings |= statuses_named(column)
    censoring = column.mapped(meanings, CensoringStatus.UNKNOWN)
    column.require(
        censoring != CensoringStatus.UNKNOWN, _why_no_status(column, true_is_failure, censoring)
    )
    return censoring


def _why_no_status(column: Column, true_is_failure: bool, censoring: np.ndarray) -> str:
    texts = set(column.spellings().values())
    advice = "set the option failure to the values that mean failed"
    if spelling(column.cells[int(np.argmin(censoring))]) in MISSING:
        return "is not a status: fill it in, or delete the row"
    if texts <= {"1", "2"}:
        return f"is not a status that can be read, as packages use 1 and 2 in both senses: {advice}"
    if not true_is_failure and all(text.isdecimal() for text in texts):
        advice = f"if the column counts units, name it with the option removed, and else {advice}"
    advice += f". {CODES_ADVICE}" * has_several_codes(column)
    return f"is not a status (1/0, F/S, true/false, failed/censored, exact/left/right): {advice}"


def read_causes(column: Column, failure: Sequence[Cell]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's cause or None, and its status as far as a column of failure modes shows it."""
    spelled, named = column.spellings(), statuses_named(column)
    if not {_word(x) for x in spelled.values()} - {*_WORDS, *MISSING}:
        meanings = named
    else:  # among other labels, a letter such as C is a label too, and "left" is a side
        meanings = {
            k: x for k, x in named.items() if x == CensoringStatus.CENSORED and len(spelled[k]) > 1
        }
    meanings |= {
        cell: CensoringStatus.CENSORED for cell, text in spelled.items() if text in _NO_CAUSE
    }
    unnamed = {*meanings, *(k for k, x in spelled.items() if x in MISSING or x in _UNKNOWN_CAUSE)}
    meanings = {
        k: CensoringStatus.FAILED for k, x in spelled.items() if x not in MISSING
    } | meanings
    if failure:
        meanings = _listed(column, failure)
    labels = {k: None if k in unnamed else x for k, x in column.labels().items()}
    return np.array([labels[x] for x in column.cells], object), column.mapped(
        meanings, CensoringStatus.UNKNOWN
    )
