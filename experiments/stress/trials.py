"""Hard samples, and a verdict on each figure that jaxcens gives for one."""

import operator
import warnings
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import jaxcens as jc
from experiments.stress.families import FAMILIES, A, Family, Sample
from experiments.stress.profiles import Measure, extremes

SIZES = (3, 8, 25)
KINDS = ("plain", "heavy", "ties", "outlier", "wrong family", "tiny", "huge")
_ROWS = 26  # every sample is padded to this, so that each family compiles once


class Case(NamedTuple):
    """One sample, drawn from a seed that its fields give."""

    name: str
    m: int
    kind: str
    repeat: int = 0

    @property
    def family(self) -> Family:
        return FAMILIES[self.name]

    @property
    def sample(self) -> Sample:
        rng, m = np.random.default_rng(zlib.crc32(repr(tuple(self)).encode())), self.m
        removed = np.append(rng.multinomial(m // 2, np.ones(m) / m), 0)
        removed[-1] = 20 * m if self.kind == "heavy" else 0
        on_test = np.cumsum((removed + (np.arange(m + 1) < m))[::-1])[::-1][:m]
        log_clocks = np.log(np.cumsum(rng.exponential(size=m) / on_test))
        truth = [np.asarray(self.family.life.params[name]) for name in self.family.names]
        u = [
            x if name == "mu" else np.log(x)
            for name, x in zip(self.family.names, truth, strict=True)
        ]
        x = self.family.log_time(u, log_clocks)
        if self.kind == "wrong family":  # two tight clusters, or one
            x = np.sort(0.1 * rng.normal(size=m) + 2 * rng.integers(2, size=m) * rng.integers(2))
        if self.kind == "ties":
            x[1:-1] = x[:-2:2].repeat(2)[: m - 2]
        x[-1] += 4 * (self.kind == "outlier")
        x = np.append(x, x[-1] + 0.05) + np.log({"tiny": 1e-6, "huge": 1e6}.get(self.kind, 1))
        failed = np.append(np.ones(m, int), 0)
        used = failed + removed > 0
        return Sample(x[used], failed[used], removed[used])

    @property
    def data(self) -> jc.LifeTest:
        x, failed, removed = (np.pad(column, (0, _ROWS - len(column))) for column in self.sample)
        return jc.LifeTest(np.exp(x), removed, failed)


class Verdict(NamedTuple):
    """``outcome`` is right, right in probability, declined or wrong."""

    case: tuple[Any, ...]
    what: str
    outcome: str
    ours: Any
    reference: Any


def verdict_on(
    case: tuple[Any, ...], what: str, ours: Any, reference: A, is_chance: bool = False
) -> Verdict:
    """Right is within 1%; for a chance, of the smaller of it and its complement."""
    ours = np.asarray(ours, float)
    size = np.minimum(reference, 1 - reference) if is_chance else abs(reference)
    # Past these, floats have run out of digits or of range.
    is_close = (
        abs(ours - reference) <= 0.01 * size + (1e-13 * reference if is_chance else 0)
    ) & np.isfinite(size)
    is_close |= (ours == reference) | (np.maximum(abs(ours), abs(reference)) < 1e-200)
    is_close |= np.minimum(ours, reference) > 1e200
    is_wrong = np.any(~is_close & ~np.isnan(ours))
    return Verdict(
        case,
        what,
        "wrong" if is_wrong else "right" if is_close.all() else "declined",
        ours,
        reference,
    )


def _survival(y: A) -> A:
    return np.exp(-np.exp(-y))


def quantities_of(case: Case) -> dict[str, tuple[Any, Measure, Callable[[A], A]]]:
    """Each as jaxcens takes it, as the reference measures it, and the map back from that."""
    family, x, middle = case.family, case.sample.x, case.sample.middle + 0.01

    def quantile(p: float) -> tuple[Any, Measure, Callable[[A], A]]:
        return jc.Quantile(p), lambda u: family.log_time(u, np.log(-np.log1p(-p))), np.exp

    def reliability(at: A) -> tuple[Any, Measure, Callable[[A], A]]:
        return jc.Reliability(float(np.exp(at))), lambda u: -family.log_clock(u, at), _survival

    return {
        **{
            name: (name, operator.itemgetter(i), np.asarray if name == "mu" else np.exp)
            for i, name in enumerate(family.names)
        },
        "quantile 0.1": quantile(0.1),
        "quantile 0.5": quantile(0.5),
        "early reliability": reliability(x[0] - 2),
        "middle reliability": reliability(middle),
        "late reliability": reliability(x[-1] + 1.5),
        "hazard": (
            jc.Hazard(float(np.exp(middle))),
            lambda u: family.log_hazard(u, middle),
            np.exp,
        ),
    }


@np.errstate(all="ignore")
def profile_trial(case: Case) -> list[Verdict]:
    """The fit's status, and if it converged, the profile interval of every quantity."""
    family, sample, wanted = case.family, case.sample, quantities_of(case)
    fit = jc.fit(type(family.life), case.data)
    height, measures = float(fit.log_likelihood), [measure for _, measure, _ in wanted.values()]
    cut = height - stats.chi2.ppf(0.95, 1) / 2
    found, nearer = extremes(family, sample, cut, measures if fit.converged else [])
    highest = found[-1]
    if not fit.converged:
        is_missed = highest > height + 0.05 and nearer[-1] == highest
        return [Verdict(case, "status", "wrong" if is_missed else "right", fit.status, highest)]
    if fit.status.is_local != (highest > height + 1e-3):
        highest = extremes(family, sample, cut, [], fine=True)[0][-1]
    is_right = fit.status.is_local == (highest > height + 1e-3) or 0 < highest - height < 2e-3
    verdicts = [
        Verdict(case, "status", "right" if is_right else "wrong", fit.status, highest - height)
    ]

    def judged(what: str, span: jc.Interval, found: A, nearer: A) -> Verdict:
        runs_off = (found > nearer + 0.02) & (what in family.names)
        back = wanted[what][2]
        return verdict_on(
            case,
            what,
            [*span],
            back(np.where(runs_off, np.inf, found) * [-1, 1]),
            back is _survival,
        )

    for i, (what, (of, measure, _)) in enumerate(wanted.items()):
        with warnings.catch_warnings(action="ignore"):
            span = jc.interval(fit, of, method="profile")
        verdict = judged(what, span, found[2 * i : 2 * i + 2], nearer[2 * i : 2 * i + 2])
        if verdict.outcome == "wrong":  # the grid may be at fault
            finer = extremes(family, sample, cut, [measure], fine=True)
            verdict = judged(what, span, finer[0][:2], finer[1][:2])
        verdicts.append(verdict)
    return verdicts
