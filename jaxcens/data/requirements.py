"""What kinds of row a test holds, and what to say when a verb cannot serve them."""

import re
import warnings
from collections.abc import Collection

import numpy as np

from jaxcens.core.checks import is_traced
from jaxcens.core.reporting.report import format_cell
from jaxcens.data.covariates import Covariate, path_of
from jaxcens.data.labels import Labels
from jaxcens.data.lifetest import LifeTest, has_cutoffs, has_intervals, has_late_entry

STRESS = re.compile(
    r"temp(?!o|l)|degrees|celsius|kelvin|volt|stress|strain|load|humid|pressure|current|amplitude|"
    r"torque|(?<![a-z])(kv|rh|deg ?[cfk]|mpa|psi|rpm)(?![a-z])|°",
    re.I,
)
_MOST_LEVELS = 12


def require_no_cutoffs(data: LifeTest, verb: str) -> None:
    """Refuse right truncation."""
    if has_cutoffs(data):
        raise ValueError(
            f"{verb} needs units that would have been seen however long they lasted, but these "
            "data are right-truncated (they have cutoff): fit a family by likelihood, and use the "
            "intervals 'log' or 'profile', or a posterior"
        )


def require_exact(data: LifeTest, verb: str, instead: str, allow_entry: bool = False) -> None:
    """Refuse failures that are known only to an interval, and truncation on either side."""
    require_no_cutoffs(data, verb)
    if has_intervals(data):
        raise ValueError(
            f"{verb} needs exact failure times, but these data are interval- or left-censored "
            f"(they have since): {instead}"
        )
    if has_late_entry(data) and not allow_entry:
        raise ValueError(
            f"{verb} needs units that were on test from age 0, but these data are left-truncated "
            f"(they have entry): {instead}"
        )


def _levels(column: Covariate, rows: np.ndarray) -> list[str]:
    column = path_of(path_of(column).by_row(len(rows))).levels
    if isinstance(column, Labels):
        return [str(column.names[i]) for i in np.unique(np.asarray(column.codes)[rows]) if i >= 0]
    values = np.unique(np.asarray(column)[rows])
    return [format_cell(x) for x in values[~np.isnan(values)][: _MOST_LEVELS + 1].tolist()]


def warn_of_pooling(data: LifeTest, causes: bool = False, covariates: Collection[str] = ()) -> None:
    """Say so if one distribution is about to be fitted to several causes, stresses or groups.

    The other arguments are the columns that the family reads.
    """
    if is_traced(data) or (data.cause is None and not data.covariates):
        return
    failed, removed = np.asarray(data.failed), np.asarray(data.removed)
    found = {} if data.cause is None or causes else {"cause": _levels(data.cause, failed > 0)}
    for name, column in (data.covariates or {}).items():
        if name in covariates:
            continue
        levels = _levels(column, failed + removed > 0)
        if STRESS.search(name) or len(levels) <= min(
            _MOST_LEVELS, (failed + removed > 0).sum() / 2
        ):
            found[name] = levels
    mixed = [
        f"{name} ({', '.join(levels[:4])}{', ...' * (len(levels) > 4)})"
        for name, levels in found.items()
        if len(levels) > 1
    ]
    if mixed:
        warnings.warn(
            f"one distribution is fitted to rows that differ in {' and in '.join(mixed)}, so they "
            "are pooled. The families regression, groups and competing tell them apart. When "
            "reading a file, the option where keeps one group, and the option failure one cause",
            stacklevel=3,
        )
