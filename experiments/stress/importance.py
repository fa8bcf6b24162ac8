"""Posteriors by importance sampling, from a mixture of t distributions that adapts to them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from experiments.stress.families import A
from experiments.stress.posteriors import CHANCES

_PARTS, _DEGREES, _ROUNDS, _BLOCK = 32, 4, 12, 2**15


class _Mixture(NamedTuple):
    """Multivariate t distributions in equal shares."""

    centers: A
    roots: A

    def draw(self, count: int, rng: np.random.Generator) -> A:
        """Scrambled Sobol points, the same number from each part."""
        size = self.centers.shape[1]
        x = stats.qmc.Sobol(size + 1, seed=rng).random(count).reshape(_PARTS, -1, size + 1)
        x = x.clip(1e-12, 1 - 1e-12)
        radii = np.sqrt(_DEGREES / 2 / special.gammaincinv(_DEGREES / 2, x[..., :1]))
        moves = radii * special.ndtri(x[..., 1:]) @ self.roots.swapaxes(1, 2)
        return (self.centers[:, None] + moves).reshape(-1, size)

    def log_density(self, points: A) -> A:
        """Up to a constant."""
        z = (points - self.centers[:, None]) @ np.linalg.inv(self.roots).swapaxes(1, 2)
        logs = -(_DEGREES + points.shape[1]) / 2 * np.log1p(np.sum(z**2, -1) / _DEGREES)
        return special.logsumexp(logs - np.linalg.slogdet(self.roots)[1][:, None], 0)

    @classmethod
    def fitted(cls, points: A, weights: A, rng: np.random.Generator) -> "_Mixture":
        """Parts at random points, shaped as their neighbours are; a few as the whole, or wider."""
        cloud = points[rng.choice(len(points), 2000, p=weights)]
        whole = np.cov(cloud.T)
        z = cloud @ np.linalg.inv(np.linalg.cholesky(whole)).T
        near = np.argsort(np.sum((z[:_PARTS, None] - z) ** 2, -1), 1)[:, :300]
        spreads = np.array([1.5 * np.cov(cloud[i].T) + 1e-3 * whole for i in near])
        spreads[:4] = whole * np.array([1, 1, 4, 25])[:, None, None]
        return cls(cloud[:_PARTS], np.linalg.cholesky(spreads))


def weighted_sample(
    log_density: Callable[[A], A],
    values: Callable[[A], A],
    start: A,
    count: int,
    rng: np.random.Generator,
) -> tuple[A, A]:
    """Points in rows, and their weights. They also go where the means of the ``values`` lie."""

    def weighed(mixture: _Mixture, count: int) -> tuple[A, A]:
        points = mixture.draw(count, rng)
        blocks = np.array_split(points, max(1, count // _BLOCK))
        logs = np.concatenate([log_density(x) - mixture.log_density(x) for x in blocks])
        return points, np.where(logs < np.inf, logs, -np.inf)

    sizes = np.geomspace(0.3, 5, _PARTS)[:, None, None]
    mixture = _Mixture(np.tile(start, (_PARTS, 1)), sizes * np.eye(len(start)))
    for _ in range(_ROUNDS):
        points, logs = weighed(mixture, count // 32)
        tilts = np.nan_to_num(abs(values(points)), posinf=0)
        logs += np.log1p(np.mean(tilts.T / (tilts @ special.softmax(logs) + 1e-300), 1))
        tempered = (special.softmax(logs * power) for power in 0.7 ** np.arange(40))
        weights = next(x for x in tempered if x @ x < 1 / 300)
        # Half of the parts follow the square root of the density, which leads down long ridges.
        flatter = special.softmax((np.log(weights) - mixture.log_density(points)) / 2)
        halves = _Mixture.fitted(points, weights, rng), _Mixture.fitted(points, flatter, rng)
        mixture = _Mixture(
            *(np.r_[a[: _PARTS // 2], b[_PARTS // 2 :]] for a, b in zip(*halves, strict=True))
        )
    points, logs = weighed(mixture, count)
    weights = special.softmax(logs)
    return points[weights > 0], weights[weights > 0]


def figures_of(values: A, weights: A) -> A:
    """For each row of values: the mean, and the quantiles at ``CHANCES``."""

    def one(x: A) -> A:
        order = np.argsort(x)
        chances = np.cumsum(weights[order]) - weights[order] / 2
        return np.r_[np.nan_to_num(x) @ weights, np.interp(CHANCES, chances, x[order])]

    return np.array(list(map(one, values)))
