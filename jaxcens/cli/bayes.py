"""Priors and losses on the command line, and the table of a posterior."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence

from jax.scipy.stats import norm

import jaxcens as jc
from jaxcens.bayes.priors import Single
from jaxcens.cli import parsing
from jaxcens.core.reporting.report import Row, Table
from jaxcens.core.reporting.wording import sided
from jaxcens.lifetimes.estimands import Of

_PRIORS = "gamma(a, b), beta(a, b), normal(mean, sd), or a family such as lognormal(mu, sigma)"


def _single(kind: str, values: list[float]) -> Single:
    if kind == "normal":
        mean, spread = values
        if not spread > 0:
            raise ValueError(f"its sd must be above 0, got {spread:g}")
        return functools.partial(norm.logpdf, loc=mean, scale=spread)
    conjugate: dict[str, Callable[..., Single]] = {"gamma": jc.priors.Gamma, "beta": jc.priors.Beta}
    return (conjugate.get(kind) or parsing.family(kind))(*values)


def prior(texts: Sequence[str]) -> dict[str, Single]:
    """A prior from words such as "shape=gamma(2, 1)"."""
    found: dict[str, Single] = {}
    for text in texts:
        parts = re.fullmatch(r"\s*(\w+)\s*[=~]\s*([\w-]+)\s*\((.*)\)\s*", text)
        if not parts:
            raise ValueError(f'--prior takes a parameter and {_PRIORS}, as in "shape=gamma(2, 1)"')
        if parts[1] in found:
            raise ValueError(f"--prior is given twice for {parts[1]}")
        try:
            found[parts[1]] = _single(parts[2].lower(), list(map(float, parts[3].split(","))))
        except (TypeError, ValueError) as error:
            raise ValueError(f"--prior {text!r} is not {_PRIORS}: {error}") from None
    return found


def estimators(
    priors: Sequence[str] | None, losses: Sequence[str] | None, approximation: str | None
) -> dict[str, jc.Bayes]:
    """A Bayes estimator for each loss, such as "linex c=2", under those words as its name."""
    if not priors:
        if losses or approximation:
            raise ValueError("--loss and --approximation need --prior")
        return {}
    found, belief = {}, prior(priors)
    for text in losses or ["squared"]:
        kind, _, rest = text.strip().partition(" ")
        given = parsing.settings(rest)
        if stray := given.keys() - {"c", "weight"}:
            raise ValueError(f"--loss takes c= and weight=, not {min(stray)}=")
        found[text.strip()] = jc.Bayes(belief, kind.lower(), approximation=approximation, **given)
    return found


def table(
    belief: jc.Posterior,
    wanted: Mapping[str, Of],
    losses: Mapping[str, jc.Bayes],
    interval: str | None,
    level: float,
    side: str,
) -> Table:
    """Each quantity's estimate under each loss, its standard deviation and its interval."""
    has_intervals = interval or not any(x.approximation for x in losses.values())
    rows: list[Row] = []
    for name, of in wanted.items():
        row: Row = {"quantity": name}
        for label, x in losses.items():
            row[label] = belief.estimate(of, loss=x.loss, c=x.c or 1.0, weight=x.weight)
        row["sd"] = belief.risk(of) ** 0.5
        if has_intervals:
            span = belief.interval(of, method=interval or "credible", level=level, side=side)
            row["lower"], row["upper"] = span
        rows.append(row)
    model = type(belief.model.template).__name__
    title = f"{model} Bayes estimates ({belief.method}), by loss"
    if has_intervals:
        spanned = sided("intervals", side)
        title += f", with {100 * level:g}% {interval or 'credible'} {spanned}"
    return Table(title, rows, [], {"model": model, "method": belief.method, "rows": rows})
