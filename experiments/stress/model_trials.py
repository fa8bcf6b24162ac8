"""Samples from built families, and a verdict on each profile interval that jaxcens gives."""

import warnings
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import jaxcens as jc
from experiments.stress.evolution import BOX, Extremes, evolve, follow_ridge, wander
from experiments.stress.models import MODELS, A, Mixture, Model, Sample, draw, log_quantile
from experiments.stress.trials import Verdict, verdict_on
from jaxcens.fitting.result import with_padding
from jaxcens.intervals.profile import extremes_of
from jaxcens.intervals.targets import find_targets

ROWS = ("right-censored", "inspected", "late", "inspected and late")
_DROP = stats.chi2.ppf(0.95, 1) / 2
_TIME = -0.5  # the log time of the reliability


class ModelCase(NamedTuple):
    """One sample, drawn from a seed that its fields give."""

    name: str
    n: int
    rows: str
    repeat: int = 0

    @property
    def model(self) -> Model:
        return MODELS[self.name]

    @property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(zlib.crc32(repr(tuple(self)).encode()))

    @property
    def sample(self) -> Sample:
        return draw(self.model, self.n, self.rows, self.rng)

    @property
    def data(self) -> jc.LifeTest:
        """The sample as jaxcens takes it."""
        x, since, entry, failed, cause, v, count = self.sample
        covariate = self.model.covariate
        is_plain = self.rows == ROWS[0]
        return jc.LifeTest(
            np.exp(x),
            count * (1 - failed),
            count * failed,
            since=None if is_plain else np.exp(since),
            entry=None if is_plain else np.exp(entry),
            cause=_causes(cause) if self.name.startswith("competing") else None,
            covariates=covariate and {"v": covariate(v)},
        )


def _causes(codes: A) -> Any:
    return np.array(["a", "b", None], object)[codes.astype(int)]


class _Quantity(NamedTuple):
    """As jaxcens takes it, as the reference measures it, and the map back from that."""

    of: Any
    measure: Callable[[A], A]
    back: Callable[[A], A]


def _survival(y: A) -> A:
    return np.exp(-np.exp(-y))


def _links(fit: jc.Fit) -> list[tuple[Callable[[A], A], Callable[[A], A]]]:
    """For each parameter, the map to the whole line and the map back."""
    kinds = {"share": (special.logit, special.expit), "fraction": (special.logit, special.expit)}
    kinds |= dict.fromkeys(["mu", "intercept", "v"], (np.asarray, np.asarray))
    return [kinds.get(name.split("_")[-1], (np.log, np.exp)) for name in fit.free]


def _quantities(case: ModelCase, fit: jc.Fit, first: float) -> dict[str, _Quantity]:
    """Every parameter, and the B10 life and a reliability at the lowest stress."""
    model = case.model
    at = model.covariate and {"v": "a" if case.name == "groups" else 0.0}

    def law(z: A) -> Any:
        return model.law(list(np.moveaxis(z, -1, 0)), np.zeros(()), first)

    def parameter(i: int) -> Callable[[A], A]:
        return lambda z: model.parameters(list(np.moveaxis(z, -1, 0)), first)[i]

    def log_clock(z: A) -> A:
        return -np.log(law(z).rise(np.array(-np.inf), np.array(time))).clip(-1e4)

    time = max(_TIME, first + 0.2)
    pairs = enumerate(zip(fit.free, _links(fit), strict=True))
    return {name: _Quantity(name, parameter(i), link[1]) for i, (name, link) in pairs} | {
        "quantile 0.1": _Quantity(
            jc.Quantile(0.1, at), lambda z: log_quantile(law(z), 0.1, z.shape[:-1]), np.exp
        ),
        "reliability": _Quantity(jc.Reliability(float(np.exp(time)), at), log_clock, _survival),
    }


class _Region(NamedTuple):
    """The coordinates at which a sample's log-likelihood is above a cut."""

    model: Model
    sample: Sample
    estimate: A
    cut: float
    rng: np.random.Generator

    def slack(self, z: A) -> A:
        return self.sample.log_likelihood(self.model, z) - self.cut

    def scattered(self, *shape: int) -> A:
        """Islands of points about the estimate, some near and some far."""
        sizes = 10 ** self.rng.uniform(-0.7, 0.6, (*shape[:-1], 1, 1))
        centers = self.estimate + sizes * self.rng.normal(size=(*shape[:-1], 1, len(self.estimate)))
        return centers + 0.5 * sizes * self.rng.normal(size=(*shape, len(self.estimate)))

    def peaks(self, starts: A) -> A:
        """The peak that each of some tight clusters of points climbs to."""
        points = starts[:, None, None] + 0.01 * self.rng.normal(
            size=(len(starts), 1, 12, len(starts[0]))
        )

        def always(z: A) -> A:
            return np.ones(z.shape[:-1])

        return evolve(self.slack, always, points, 200, self.rng).points

    def is_proper(self, z: A) -> A:
        """Whether each peak is one that a fit could report: no spike, and with parts in order."""
        law = self.model.law(list(z.T[..., None]), np.zeros(()), self.sample.first)
        if not isinstance(law, Mixture):
            return z[:, -1] < 12
        rows = self.sample.failed > 0
        x, place = np.unique(self.sample.x[rows], return_inverse=True)
        claims = special.softmax(law.log_hazards(x), 0) * np.bincount(
            place, self.sample.units[rows]
        )
        times = claims.clip(max=1).sum(-1) ** 2 / np.sum(claims.clip(max=1) ** 2, -1)
        slopes, medians = z[:, [0, 2]].T, [log_quantile(x, 0.5, (len(z), 1)) for x in law[1:] if x]
        is_spike = ~(times > 4.5) & (slopes > slopes.min(0) + np.log(10))
        return ~is_spike.any(0) & (medians[0] <= medians[1])[:, 0] & (abs(z).max(1) < 12)

    def cloud(self) -> A:
        """Points spread over the pieces of the region that hold a proper peak."""
        found = self.peaks(self.scattered(40, 1)[:, 0])
        found = np.r_[self.estimate[None], found[(self.slack(found) > 0) & self.is_proper(found)]]
        found = found[np.unique(self.slack(found).round(2), return_index=True)[1]]
        return np.concatenate(
            [wander(self.slack, np.tile(peak, (300, 1)), 150, self.rng) for peak in found]
        )

    def extremes(self, measures: list[Callable[[A], A]], cloud: A | None) -> Extremes:
        """The greatest value of each measure. With a ``cloud``, only in that cloud's pieces."""

        def each(z: A) -> A:
            return np.stack([f(own) for f, own in zip(measures, z, strict=True)])

        shape = len(measures), 4, 5 * len(self.estimate) + 2
        points = self.scattered(*shape)
        if cloud is not None:
            # Each island is the neighbourhood of a point: the farthest out, or any other.
            heads = cloud[self.rng.integers(len(cloud), size=shape[:2])]
            heads[:, 0] = [cloud[np.nanargmax(f(cloud))] for f in measures]
            gaps = np.sum(((cloud - heads[..., None, :]) / cloud.std(0)) ** 2, -1)
            points = cloud[np.argsort(gaps, -1)[..., : shape[2]]]
        points = points.clip(-BOX, BOX)
        return evolve(each, self.slack, points, 200, self.rng, cloud is not None)

    def from_witness(self, measure: Callable[[A], A], witness: A, cloud: A | None) -> Extremes:
        """The same, from a point that is said to be in the region. That is checked, not trusted."""
        sizes = 10 ** self.rng.uniform(-7, -1, (1, 1, 30, 1))
        points = witness.clip(-BOX, BOX) + sizes * self.rng.normal(size=(1, 1, 30, len(witness)))
        inside = points[self.slack(points) > 0]
        if cloud is not None and not (len(inside) and self._counts(inside, cloud)):
            return Extremes(np.array([-np.inf]), witness[None])
        points = points if cloud is None else np.resize(inside, points.shape)
        return evolve(measure, self.slack, points, 800, self.rng, cloud is not None)

    def _counts(self, inside: A, cloud: A) -> bool:
        """Whether these points can be led, within the region, to the cloud or to a proper peak."""
        points = np.resize(inside, (2, 4, 20, inside.shape[1]))

        def goals(z: A) -> A:
            return np.stack([-np.linalg.norm(z[0] - self.estimate, axis=-1), self.slack(z[1])])

        found = evolve(goals, self.slack, points, 600, self.rng, is_connected=True)
        return bool(found.values[0] > -0.05 or self.is_proper(found.points[1:])[0])


def _coordinates(model: Model, fit: jc.Fit, life: jc.Lifetime, first: float) -> A:
    pairs = zip(fit.free, _links(fit), strict=True)
    own = [link[0](np.asarray(life.params[name])) for name, link in pairs]
    return np.array(model.coordinates(own, first))


def _witnesses(fit: jc.Fit, of: Any, cut: float) -> list[jc.Lifetime]:
    """The lifetimes at which jaxcens found the two ends."""
    fit = with_padding(fit)
    targets = find_targets([of], fit.distribution, fit.model, profiled=True).stabilized()
    ends = extremes_of(fit, targets, np.asarray(-cut))  # type: ignore[arg-type]
    points = np.where((ends.diverged > -np.inf)[..., None], ends.lost_at, ends.summit)
    return [fit.model.life(u) for u in points[:, 0]]


def _end(found: Extremes, i: int, start: float) -> float:
    """An extreme that has run far, and to the edge of the search, is infinite."""
    is_open = abs(found.points[i]).max() > BOX - 1 and found.values[i] > start + 9
    return np.inf if is_open else found.values[i]


@np.errstate(all="ignore")
def model_trial(case: ModelCase) -> list[Verdict]:
    """If the fit converged: its status, and the profile interval of every quantity."""
    model, sample = case.model, case.sample
    try:
        fit = jc.fit(model.family, case.data)
    except ValueError:  # no failures, or none of a cause
        return []
    if not fit.converged:
        return []
    height, wanted = float(fit.log_likelihood), _quantities(case, fit, sample.first)
    estimate = _coordinates(model, fit, fit.distribution, sample.first)
    region = _Region(model, sample, estimate, height - _DROP, case.rng)
    cloud = region.cloud() if model.is_unbounded else None
    measures: list[Any] = [
        lambda z, f=x.measure, side=side: side * f(z) for x in wanted.values() for side in (-1, 1)
    ]
    found = region.extremes([*measures, region.slack], cloud)
    excess, verdicts = found.values[-1] - _DROP, []
    if not (model.is_unbounded or "shifted" in case.name):
        is_right = fit.status.is_local == (excess > 1e-3) or 0 < excess < 2e-3
        verdicts.append(
            Verdict(case, "status", "right" if is_right else "wrong", fit.status, excess)
        )

    for i, (what, (of, _, back)) in enumerate(wanted.items()):
        with warnings.catch_warnings(action="ignore"):
            span = [*jc.interval(fit, of, method="profile")]
        pair, is_chance = measures[2 * i : 2 * i + 2], back in (_survival, special.expit)
        starts = [float(f(estimate)) for f in pair]
        ends = np.array([_end(found, 2 * i + k, starts[k]) for k in range(2)])
        own = region
        if what == "threshold" and np.isnan(fit.stderr[what]):  # two degrees of freedom
            own = region._replace(cut=height + np.log(0.05))
            ends[0] = _end(own.extremes(pair[:1], cloud), 0, starts[0])
        verdict = verdict_on(case, what, span, back(ends * [-1, 1]), is_chance)
        if verdict.outcome == "wrong":  # the reference may have stopped short
            for k, life in enumerate(_witnesses(fit, of, own.cut)):
                start = np.nan_to_num(_coordinates(model, fit, life, sample.first))
                further = [own.from_witness(pair[k], start, cloud)]
                if cloud is None and own is region:
                    further.append(
                        follow_ridge(pair[k], own.slack, found.points[2 * i + k], own.rng)
                    )
                ends[k] = max(ends[k], *(_end(x, 0, starts[k]) for x in further))
            verdict = verdict_on(case, what, span, back(ends * [-1, 1]), is_chance)
        verdicts.append(verdict)
    return verdicts
