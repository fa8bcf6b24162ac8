"""Priors for the hard samples, and a verdict on each posterior: alone, and as a study finds it."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxcens as jc
from experiments.stress.families import A
from experiments.stress.importance import figures_of, weighted_sample
from experiments.stress.model_trials import ModelCase
from experiments.stress.posteriors import Rule, integrate
from experiments.stress.study_rule import as_a_study_would
from experiments.stress.trials import Case, Verdict, quantities_of, verdict_on
from jaxcens.core.pytree import ranges_of

PRIORS = ("vague", "conflicting", "moderate")
_SPREADS = {"vague": 30.0, "conflicting": 0.5, "moderate": 1.0}
_SIGNED = ("mu", "scale_intercept", "scale_v")
_LINKS = {"fraction": special.expit, **dict.fromkeys(_SIGNED, np.asarray)}  # the rest are logs


class _Prior(NamedTuple):
    """A gamma density times a normal one in u, which is the parameter's log or the parameter.

    For a fraction, u is its logit and the density a beta. One form for all compiles only once.
    """

    name: str
    a: float = 0.0
    b: float = 0.0
    center: float = 0.0
    sd: float = np.inf

    def in_u(self, u: Any, xp: Any = np) -> Any:
        """The log density that the references take."""
        if self.name == "fraction":
            return -self.a * xp.logaddexp(0, -u) - self.b * xp.logaddexp(0, u)
        normal = -(((u - self.center) / self.sd) ** 2) / 2
        log_rate = np.log(self.b) if self.b else -np.inf
        return normal if self.name in _SIGNED else normal + self.a * u - xp.exp(u + log_rate)

    def logpdf(self, x: jax.Array) -> jax.Array:
        """The one that jaxcens takes."""
        if self.name == "fraction":
            return (self.a - 1) * jnp.log(x) + (self.b - 1) * jnp.log1p(-x)
        return self.in_u(x) if self.name in _SIGNED else self.in_u(jnp.log(x), jnp) - jnp.log(x)


def _priors(case: Case, kind: str) -> Iterator[_Prior]:
    """One for each parameter, placed by the sample's own scale."""
    family, middle = case.family, case.sample.middle
    outer = family.chart([np.zeros(())] * (len(family.names) - 1), middle)
    typical = [*map(float, outer), float(family.last(outer, np.zeros(()), middle))]
    for name, center in zip(family.names, typical, strict=True):
        is_last = name == family.names[-1]
        if name != "mu" and (kind == "vague" or (kind == "conflicting" and not is_last)):
            yield _Prior(name, 0.001, 0.001 * np.exp(-center), center)
        else:
            yield _Prior(name, center=center - 4.5 * (kind == "conflicting"), sd=_SPREADS[kind])


def _both_ways(
    family: type[jc.Lifetime], data: jc.LifeTest, priors: list[_Prior], of: Sequence[Any]
) -> tuple[A, A]:
    """[quantity, figure]: means and 95% intervals from ``posterior``, and by a study's rule."""
    alone, prior = np.full((len(of), 3), np.nan), {x.name: x for x in priors}
    with warnings.catch_warnings(action="ignore"):
        try:
            belief = jc.posterior(family, data, prior)
            alone = np.array([[x.estimate, *x] for x in map(belief.interval, of)])
        except ValueError as error:
            if "did not catch" not in str(error):
                raise
    tests = jax.tree.map(lambda x: x[None], data)
    found = as_a_study_would(family, prior, tests, of, [("squared", 1.0)], 0.95)
    return alone, np.r_[found.estimates[0], found.ends[0, 0]].T


def _verdict(case: tuple[Any, ...], what: str, found: A, rows: A) -> Verdict:
    """``rows`` has the mean and the two ends, and then the ends for tails 1% larger and smaller."""
    verdict = verdict_on(case, what, found, rows[:, :3])
    # Far down a long tail, an end can move by many percent for next to no probability.
    is_as_likely = (rows[:, 3:5] <= found[:, 1:]) & (found[:, 1:] <= rows[:, 5:])
    eased = np.c_[rows[:, 0], np.where(is_as_likely, found[:, 1:], rows[:, 1:3])]
    if (
        verdict.outcome == "wrong"
        and (other := verdict_on(case, what, found, eased)).outcome != "wrong"
    ):
        return verdict._replace(outcome=other.outcome.replace("right", "right in probability"))
    return verdict


def _verdicts(
    case: tuple[Any, ...], kind: str, both: Sequence[A], references: Iterator[A]
) -> list[Verdict]:
    """A wrong figure is tried against each better reference in turn, since that may be at fault."""
    names, verdicts = (kind, f"{kind}, in a study"), dict[int, Verdict]()
    for rows in references:
        for i in range(2):
            if i not in verdicts or verdicts[i].outcome == "wrong":
                verdicts[i] = _verdict(case, names[i], both[i], rows)
        if all(x.outcome != "wrong" for x in verdicts.values()):
            break
    return list(verdicts.values())


@np.errstate(all="ignore")
def posterior_trial(case: Case, kind: str) -> list[Verdict]:
    """The mean and the 95% interval of each parameter, and of a reliability."""
    family, names = case.family, case.family.names
    priors = list(_priors(case, kind))
    theirs = [(x.in_u, x.center) for x in priors]
    wanted, asked = quantities_of(case), [*names, "middle reliability"]
    both = _both_ways(type(family.life), case.data, priors, [wanted[what][0] for what in asked])

    def comparable(rows: A) -> A:
        """A mu can be 0, so it is judged as the median that it is the log of."""
        return np.where(np.array(asked)[:, None] == "mu", np.exp(rows), rows)

    def figures(rule: Rule, last_axis: int = len(names) - 1) -> A:
        pairs = zip(asked, [*range(len(names) - 1), last_axis, last_axis], strict=True)
        return comparable(np.array([rule.extrapolated(*wanted[x][1:], axis) for x, axis in pairs]))

    def references() -> Iterator[A]:
        yield figures(integrate(family, case.sample, theirs))
        yield figures(rule := integrate(family, case.sample, theirs, fine=True))
        yield figures(rule, 0)  # along a ridge, a quantity moves most with the first axis

    return _verdicts(case, kind, list(map(comparable, both)), references())


def _built_prior(name: str, center: float, kind: str) -> _Prior:
    if name == "fraction":
        shapes = {"vague": (0.5, 0.5), "conflicting": (1.0, 20.0), "moderate": (2.0, 2.0)}
        return _Prior(name, *shapes[kind])
    if name == "threshold":
        return _Prior(name, 1.0, 0.1)
    if kind == "vague" and name not in _SIGNED:
        return _Prior(name, 0.5, 0.1)
    return _Prior(name, center=center - 2 * (kind == "conflicting"), sd=_SPREADS[kind])


@np.errstate(all="ignore")
def built_posterior_trial(case: ModelCase, kind: str) -> list[Verdict]:
    """The same for a built family, against importance sampling."""
    model, sample = case.model, case.sample
    names = list(ranges_of(model.family))
    centers = model.parameters(list(map(np.asarray, model.truth)), sample.first)
    priors = [
        _built_prior(x, float(center), kind) for x, center in zip(names, centers, strict=True)
    ]
    time, at = max(-0.5, sample.first + 0.2), model.covariate and {"v": 0.0}
    of = [*names, jc.Reliability(float(np.exp(time)), at)]
    both = _both_ways(model.family, case.data, priors, of)
    is_shifted = names[-1] == "threshold"  # which is sampled as the logit of its share of its most

    def own(w: A) -> list[A]:
        return [*w.T[:-1], sample.first + special.log_expit(w.T[-1]) if is_shifted else w.T[-1]]

    def log_density(w: A) -> A:
        z = np.stack(model.coordinates(own(w), sample.first), -1)
        logs = sum(x.in_u(u) for x, u in zip(priors, own(w), strict=True))
        return logs + sample.log_likelihood(model, z) + is_shifted * special.log_expit(-w.T[-1])

    def values(w: A) -> A:
        z = model.coordinates(own(w), sample.first)
        clock = model.law(z, np.zeros(()), sample.first).rise(np.array(-np.inf), np.array(time))
        pairs = zip(names, own(w), strict=True)
        return np.array([*(_LINKS.get(name, np.exp)(u) for name, u in pairs), np.exp(-clock)])

    def comparable(rows: A, reference: A) -> A:
        """A coefficient can be 0, so its error is judged against its interval's width."""
        is_signed = np.array([x in _SIGNED for x in of])[:, None]
        return np.where(is_signed, 1 + (rows - reference[:, :1]) / np.diff(reference[:, 1:3]), rows)

    def reference(power: int) -> A:
        start = np.array([*centers[:-1], 0 if is_shifted else centers[-1]], float)
        points, weights = weighted_sample(log_density, values, start, 2**power, case.rng)
        return figures_of(values(points), weights)

    first = reference(18)
    references = (comparable(first if x == 18 else reference(x), first) for x in (18, 22))
    return _verdicts(case, kind, [comparable(x, first) for x in both], references)
