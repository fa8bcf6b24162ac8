"""The conclusion of a fit's report, and the reasons to doubt it."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from jaxcens.checking.assumptions import Check
from jaxcens.checking.ranking import Ranking
from jaxcens.core.reporting.interval import Interval
from jaxcens.core.reporting.wording import b_life, figure, listed, percent, with_unit
from jaxcens.data.lifetest import unit_of
from jaxcens.fitting.result import Fit, has_only_a_bound, irregularity
from jaxcens.lifetimes.estimands import Mean, Of, Quantile, Reliability, setting_of
from jaxcens.plot.models import stresses_of
from jaxcens.reports.quantities import meaning_of

Answers = Sequence[tuple[Of, Interval]]
_CLEARLY_BETTER = 4  # in AIC


def _one_life(of: Quantile, span: Interval, unit: str | None) -> str:
    lower, upper, estimate = map(float, (span.lower, span.upper, span.estimate))
    low, high, value = (with_unit(figure(x, 3), unit) for x in (lower, upper, estimate))
    share, where = percent(of.p), f" at {setting_of(of.at)}" if of.at else ""
    first = f"{share} of units{where} are expected to fail by {value}, the {b_life(of.p)} life."
    if estimate == math.inf:
        first = f"Fewer than {share} of units{where} are expected ever to fail."
    elif math.isnan(estimate):
        first = f"Nothing failed, so the {b_life(of.p)} life{where} has only a bound."
    if math.isnan(lower) or math.isnan(upper):
        return f"{first} Its confidence bounds could not be found."
    bounds = f"between {figure(lower, 3)} and {high}"
    if span.side != "both" or upper == math.inf:
        bounds = f"at most {high}" if span.side == "upper" else f"at least {low}"
    return f"{first} With {percent(float(span.level))} confidence, that life is {bounds}."


def conclusion_of(fit: Fit, answers: Answers, checks: Sequence[Check]) -> str:
    """What comes of the B-life that is nearest to the B10, and whether the model can be trusted."""
    lives = [(of, span) for of, span in answers if isinstance(of, Quantile)]
    p = min((of.p for of, _ in lives), key=lambda x: abs(x - 0.1), default=None)
    lives = sorted((x for x in lives if x[0].p == p), key=lambda x: float(x[1].estimate))
    ends = [*lives[:1], *lives[1:][-1:]]
    sentences = [_one_life(of, span, unit_of(fit.data)) for of, span in ends]
    if len(lives) > 2:
        sentences.append("The other settings lie between those two.")
    if not lives:
        sentences = ["No life is given, since that needs a fraction failed and a use condition."]
    if any(check.is_assumed and check.is_rejected for check in checks):
        sentences.append("But the data contradict the model, so do not rely on that.")
    return " ".join(sentences)


def _extrapolations(fit: Fit, answers: Answers, use: Mapping[str, object]) -> Iterator[str]:
    last, family = float(fit.data.duration), type(fit.model.template)
    ages = {
        str(meaning_of(of, family)): float(of.t if isinstance(of, Reliability) else span.estimate)  # type: ignore[arg-type]
        for of, span in reversed(answers)
        if isinstance(of, Quantile | Mean | Reliability)
    }
    if far := [name for name, age in reversed(ages.items()) if last < age < math.inf]:
        seen, lie = with_unit(figure(last), unit_of(fit.data)), "lie" + "s" * (len(far) == 1)
        yield (
            f"No unit was seen past {seen}. The {listed(far)} {lie} beyond that, where the bounds "
            "rest on the family."
        )
    for name, levels in stresses_of(fit).items():
        value = use.get(name)
        if isinstance(value, int | float) and not np.min(levels) <= value <= np.max(levels):
            yield (
                f"The use condition {name} = {figure(value)} is outside the tested range, "
                f"{figure(np.min(levels))} to {figure(np.max(levels))}. The bounds take the model, "
                "and the ways in which units fail, to hold there too."
            )


def cautions_of(
    fit: Fit,
    answers: Answers,
    use: Mapping[str, object],
    checks: Sequence[Check],
    ranking: Ranking | None,
) -> Iterator[str]:
    """All but the warnings that were raised on the way."""
    if has_only_a_bound(fit):
        yield (
            f"Nothing failed, so the bounds rest on the values given for {listed(fit.model.fixed)}."
            if fit.model.fixed
            else "Nothing failed, so the bounds rest on the family."
        )
        return
    if fit.status.is_local:
        yield f"The fit {fit.status}"
    yield from filter(None, [irregularity(fit), *(span.caution for _, span in answers)])
    for check in (x for x in checks if x.is_assumed and x.is_rejected):
        yield f"{check.question} No ({check.test}, p = {figure(check.p_value, 2)})."
    if ranking and ranking.fits and (gain := float(fit.aic - ranking.best.aic)) > _CLEARLY_BETTER:
        yield f"{next(iter(ranking.fits))} fits clearly better, by {figure(gain, 3)} in AIC."
    yield from _extrapolations(fit, answers, use)


def condensed(cautions: Iterable[str]) -> list[str]:
    """Each caution once. Those that say the same of several intervals become one."""
    subjects: dict[tuple[str, str], list[str]] = {}
    for caution in dict.fromkeys(cautions):
        found = re.fullmatch(r"(.*\binterval for )(.*?)( is (?:only approximate|NaN).*)", caution)
        start, subject, end = found.groups() if found else (caution, "", "")
        subjects.setdefault((start, end), []).append(subject)
    return [
        start + "each of " * (len(names) > 1) + listed(names) + end
        for (start, end), names in subjects.items()
    ]
