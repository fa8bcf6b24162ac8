"""Posteriors by the trapezoid rule, on nodes that each pass moves to where the mass is."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.special import logsumexp

from experiments.stress.families import A, Family, Sample
from experiments.stress.profiles import Measure

Prior = tuple[Callable[[A], A], float]
"""A log density in one of the family's own parameters, and its centre."""

_NODES = {0: (1, 4001), 1: (401, 301), 2: (121, 121)}  # on each outer axis, and on the last
_FINEST = 0.05
_REACH = 3e4
CHANCES = (0.025, 0.975, 0.02475, 0.97475, 0.02525, 0.97525)


def _ladder(center: float, count: int, reach: float = _REACH) -> A:
    return center + np.sinh(np.linspace(-1, 1, count) * np.arcsinh(reach))


def _moved(nodes: A, logs: A, count: int) -> A:
    """New nodes along the last axis, spaced as the cube root of the density asks.

    They are placed on a scale that sinh stretches from the peak, where no gap is vast.
    """
    peak = np.take_along_axis(nodes, logs.argmax(-1)[..., None], -1)
    s = np.arcsinh((nodes - peak) / _FINEST)
    logs = logs + np.log(np.cosh(s))
    logs = np.maximum(logs - np.nan_to_num(logs.max(-1, keepdims=True)), -60)
    gaps = np.diff(s)
    need = np.exp(np.maximum(logs[..., 1:], logs[..., :-1]) / 3) * gaps
    need = need / need.sum(-1, keepdims=True) + 0.1 * gaps / gaps.sum(-1, keepdims=True)
    totals = np.cumsum(np.concatenate([0 * need[..., :1], need], -1), -1) / 1.1
    lines = zip(totals.reshape(-1, s.shape[-1]), s.reshape(-1, s.shape[-1]), strict=True)
    moved = [np.interp(np.linspace(0, 1, count), *line) for line in lines]
    return peak + _FINEST * np.sinh(np.reshape(moved, (*nodes.shape[:-1], count)))


def _even(nodes: A, logs: A, count: int) -> A:
    """New nodes, nearly even over all that has mass. A ridge across two axes needs that."""
    index = np.flatnonzero(logs > logs.max() - 16)[[0, -1]] + [-1, 1]
    ends = np.r_[nodes[0] - 5, nodes, nodes[-1] + 5][index + 1]  # it grows if it was cut short
    peak = nodes[np.argmax(logs - np.log(np.gradient(nodes)))]
    first, last = np.arcsinh((ends - peak) / 6)
    return peak + 6 * np.sinh(np.linspace(first, last, count))


class Rule(NamedTuple):
    """A lattice in the outer parameters, nodes in the last for each point, and the log density."""

    axes: list[A]
    last: A
    logs: A

    @property
    def u(self) -> list[A]:
        return [*(x[..., None] for x in np.meshgrid(*self.axes, indexing="ij")), self.last]

    def nodes(self, axis: int) -> A:
        return [*self.axes, self.last][axis]

    @property
    def masses(self) -> A:
        """Normalised, and in logs."""
        widths = Rule(
            [np.gradient(x) for x in self.axes], np.gradient(self.last, axis=-1), self.logs
        )
        logs = self.logs + sum(np.log(x) for x in widths.u)
        return logs - logsumexp(logs)

    @property
    def halved(self) -> "Rule":
        every_other = (slice(None, None, 2),) * self.last.ndim
        return Rule([x[::2] for x in self.axes], self.last[every_other], self.logs[every_other])

    @property
    def tilt(self) -> A:
        """The log of a factor that gives the parameters' means nodes too, however far out."""
        masses = self.masses
        logs = [np.minimum(x - logsumexp(masses + x), 600) for x in self.u]
        return np.log(1 + sum(np.exp(x) for x in logs))

    def figures(self, measure: Measure, back: Callable[[A], A], axis: int) -> A:
        """The mean of back(measure), and the measure's quantiles at ``CHANCES``.

        For those, the density is taken to be linear between nodes along the axis.
        """
        weights, values = np.broadcast_arrays(np.exp(self.masses), measure(self.u))
        mean = np.sum(np.where(weights > 0, weights * back(values), 0))
        nodes, values = (
            self.nodes(axis),
            np.nan_to_num(np.moveaxis(values, axis, -1)).clip(-1e6, 1e6),
        )
        density = np.nan_to_num(np.moveaxis(weights, axis, -1) / np.gradient(nodes, axis=-1))
        sums = density[..., 1:] + density[..., :-1]
        kept = sums * np.diff(nodes) > 1e-13
        mass, start = (sums * np.diff(nodes))[kept], (density[..., :-1] / sums)[kept]
        first, second = values[..., :-1][kept], values[..., 1:][kept]

        def excess(x: float, chance: float) -> float:
            share = np.nan_to_num((np.sinh(x) - first) / (second - first)).clip(0, 1)
            share = 2 * start * share + (1 - 2 * start) * share**2
            return mass @ np.where(second >= first, share, 1 - share) / mass.sum() - chance

        ends = [optimize.brentq(excess, -15, 15, (p,), xtol=1e-7) for p in CHANCES]
        return np.array([mean, *np.sinh(ends)])

    def extrapolated(self, measure: Measure, back: Callable[[A], A], axis: int) -> A:
        """The same figures as values, with the error in the square of the spacing taken out."""
        fine, coarse = (rule.figures(measure, back, axis) for rule in (self, self.halved))
        mean, *ends = fine + (fine - coarse) / 3
        return np.array([mean, *back(np.array(ends))])


def integrate(family: Family, sample: Sample, priors: Sequence[Prior], fine: bool = False) -> Rule:
    """Start from the data's choice and the prior's, and refine each axis in turn."""
    size = len(family.names) - 1
    outer_count, count = _NODES[size]
    count = 4 * count - 3 if fine else count

    def evaluated(rule: Rule) -> Rule:
        u = rule.u
        logs = sample.log_likelihood(family, u) + sum(
            f(x) for (f, _), x in zip(priors, u, strict=True)
        )
        return rule._replace(logs=np.where(logs < np.inf, logs, -np.inf))

    def on(axes: list[A], counts: Sequence[int]) -> Rule:
        outer, center = Rule(axes, np.zeros(()), np.zeros(())).u[:-1], priors[-1][1]
        fitted = np.nan_to_num(family.last(outer, np.r_[-25:-7:3, -7:3:0.4], sample.middle))
        others = np.r_[_ladder(center, 15, 5), _ladder(center, 14)] + 0 * fitted[..., :1]
        last = np.sort(np.concatenate([fitted.clip(-_REACH, _REACH), others], -1))
        rule = evaluated(Rule(axes, last, last))
        for nodes in counts:
            rule = evaluated(rule._replace(last=_moved(rule.last, rule.logs + rule.tilt, nodes)))
        return rule

    centers = family.chart([np.zeros(())] * size, sample.middle)
    axes = [
        np.unique(
            np.r_[_ladder(float(x), outer_count // 3), _ladder(prior[1], outer_count // 6, 5)]
        )
        for x, prior in zip(centers, priors, strict=False)
    ]
    for nodes in (outer_count // 2, outer_count // 2, outer_count):
        rule = on(axes, [count // 2])
        tilted = rule.masses + rule.tilt
        totals = (
            logsumexp(np.moveaxis(tilted, i, 0).reshape(len(x), -1), 1) for i, x in enumerate(axes)
        )
        axes = [
            _even(x, y, nodes) if size > 1 else _moved(x, y - np.log(np.gradient(x)), nodes)
            for x, y in zip(axes, totals, strict=True)
        ]
    return on(axes, [count // 2, count])
