"""Which column is which, and the counts that they give. Nothing doubtful is guessed."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxcens.data.lifetest import LifeTest
from jaxcens.files.cells import Column, decimal_mark, looks_numeric
from jaxcens.files.headers import plain_name, role_of
from jaxcens.files.sources import Cell

Headed = tuple[Cell, Column]
_FATE_ROLES = ("removed", "failed", "event", "censored")
_SAY_WHICH = "name it with the option event, censored, removed, failed or count, or with ignore"


def _find(columns: Sequence[Headed], option: str, name: str | int) -> int:
    """A column by its heading, or by its number from 1."""
    if isinstance(name, int):
        matches = [name - 1] if 1 <= name <= len(columns) else []
    else:
        matches = [i for i, (heading, _) in enumerate(columns) if str(heading).strip() == name]
        matches = matches or [
            i for i, c in enumerate(columns) if plain_name(c[0]) == plain_name(name)
        ]
    if len(matches) != 1:
        labels = ", ".join(column.label for _, column in columns)
        raise ValueError(f"option {option} = {name!r} must pick one of the columns {labels}")
    return matches[0]


def _whole_numbers(column: Column) -> list[int] | None:
    words = [str(cell).strip().removesuffix(".0") for cell in column.cells[:1000]]
    words = [word for word in words if word]
    return [int(word) for word in words] if words and all(w.isdecimal() for w in words) else None


def _is_serial(column: Column) -> bool:
    values = _whole_numbers(column)
    return values is not None and len(values) > 3 and set(np.diff(sorted(values))) == {1}


def _could_be_fates(column: Column) -> bool:
    filled = column._replace(cells=[cell for cell in column.cells if str(cell).strip()])
    values = _whole_numbers(column) or []
    return filled.is_status() or ((0 in values or set(values) == {1, 2}) and not _is_serial(column))


def _guess_unheaded(columns: list[Column], delimiter: str) -> dict[str, Column]:
    """Without a header, only layouts that can be read one way."""
    time, *rest = columns
    if not rest:
        return {"time": time}
    if len(rest) <= 2 and rest[0].is_status() and _whole_numbers(rest[0]) is None:
        return dict(zip(("time", "event", "count"), columns, strict=False))
    values = _whole_numbers(rest[0]) or [1]
    split_decimals = delimiter == "," and _whole_numbers(time) is not None
    if len(rest) == 1 and min(values) == 0 and max(values) > 1 and not split_decimals:
        return {"time": time, "removed": rest[0]}
    raise ValueError(
        "it has no header that names a time: add one, or number the columns with the options time "
        "and removed or event. For one column with decimal commas, set the option decimal to ','"
    )


def assign(
    columns: Sequence[Headed],
    named: Mapping[str, str | int],
    ignore: Sequence[Cell],
    delimiter: str,
) -> dict[str, Column]:
    """The column for each role. Options come first, then headings."""
    chosen = {role: _find(columns, role, name) for role, name in named.items()}
    if len(set(chosen.values())) < len(chosen):
        raise ValueError("two options name the same column")
    taken = {*chosen.values(), *(_find(columns, "ignore", name) for name in ignore)}
    roles = {role: columns[index][1] for role, index in chosen.items()}
    left = [
        (role_of(heading or ""), column)
        for i, (heading, column) in enumerate(columns)
        if i not in taken and (role_of(heading or "") or any(str(c).strip() for c in column.cells))
    ]
    if left and not roles and (len(left) == 1 or not any(heading for heading, _ in columns)):
        return _guess_unheaded([column for _, column in left], delimiter)
    told_fates = any(role in named for role in _FATE_ROLES)
    for role in ("time", "count", *(() if told_fates else _FATE_ROLES)):
        found = [column for guess, column in left if guess == role]
        if role == "time":
            found = [c for c in found if any(map(looks_numeric, c.cells[:100]))] or found
        if len(found) > 1 and role not in roles:
            labels = " and ".join(column.label for column in found)
            raise ValueError(f"columns {labels} could each be {role}: set the option {role}")
        if found:
            roles.setdefault(role, found[0])
    if "time" not in roles:
        labels = ", ".join(column.label for _, column in columns)
        raise ValueError(f"none of the columns {labels} is headed as a time: set the option time")
    unused = [
        (guess, column) for guess, column in left if all(column is not c for c in roles.values())
    ]
    _settle_doubts(roles, unused)
    return roles


def _settle_doubts(roles: dict[str, Column], unused: list[tuple[str | None, Column]]) -> None:
    """Use or refuse the columns that would change the answer if they were passed over."""
    for guess, column in unused:
        fated = any(role in roles for role in _FATE_ROLES)
        if not fated and column.is_status(words_only=True) and guess == "unclear flag":
            roles["event"] = column
        elif not fated and guess != "time" and _could_be_fates(column):
            raise ValueError(f"column {column.label} may say which units failed: {_SAY_WHICH}")
        elif guess == "unclear count" and "count" not in roles and "removed" not in roles:
            if _whole_numbers(column) and not _is_serial(column):
                raise ValueError(
                    f"column {column.label} may count the units in a row: {_SAY_WHICH}"
                )
        elif guess == "removed" and "removed" not in roles:
            raise ValueError(f"column {column.label} may count withdrawn units: {_SAY_WHICH}")


def build(roles: Mapping[str, Column], decimal: str | None, delimiter: str) -> LifeTest:
    """The test that the columns describe."""
    time, plus = roles["time"].without_plus()
    counted = [roles[role] for role in ("count", "removed", "failed") if role in roles]
    mark = decimal or decimal_mark([time, *counted], delimiter)
    times = time.numbers(mark)
    time.require((times > 0) & (times < np.inf), "is not a positive time")
    failed, removed = _fates(
        {k: v for k, v in roles.items() if k not in ("time", "count")}, plus, mark
    )
    roles["time"].require(~plus | (failed == 0), "is marked as censored, but its row has a failure")
    if "count" in roles:
        if "removed" in roles:
            raise ValueError(
                f"column {roles['count'].label} could count failures or repeat whole rows: name it "
                "with the option failed, or with ignore"
            )
        count = roles["count"].counts(mark)
        failed, removed = failed * count, removed * count
    return LifeTest(times, removed, failed)


def _fates(roles: dict[str, Column], plus: np.ndarray, mark: str) -> tuple[np.ndarray, np.ndarray]:
    """The units that failed and that were withdrawn in each row."""
    present = set(roles)
    if present == {"removed"}:
        return np.ones(len(plus)), roles["removed"].counts(mark)
    if present == {"failed"} and (values := _whole_numbers(roles["failed"])) and max(values) > 1:
        failed = roles["failed"].counts(mark)
        roles["failed"].require(
            failed > 0, "could be a censored unit or no unit: add a removed column"
        )
        return failed, 0 * failed
    if present in ({"failed", "removed"}, {"failed", "censored"}, {"event", "removed"}):
        first, second = (
            roles[role] for role in sorted(present, key=("removed", "censored").__contains__)
        )
        if (
            "removed" in present
            or not (first.is_status() and second.is_status())
            or _whole_numbers(first)
        ):
            failed = first.failures(True) * 1.0 if first.is_status() else first.counts(mark)
            removed = second.counts(mark)
            if "event" in present:
                second.require(failed + removed > 0, "leaves a censored row with no unit withdrawn")
            return failed, removed
    if "removed" in present:
        labels = " and ".join(column.label for column in roles.values())
        raise ValueError(
            f"columns {labels} cannot be combined: pass over one with the option ignore"
        )
    flags = [(column, column.failures(role != "censored")) for role, column in roles.items()]
    for column, other in flags[1:]:
        column.require(other == flags[0][1], f"contradicts column {flags[0][0].label}")
    failed = flags[0][1] if flags else ~plus
    return failed * 1.0, ~failed * 1.0
