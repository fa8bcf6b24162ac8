"""Good schemes where there are too many to enumerate: relax, round, and search locally."""

import functools

import jax
import numpy as np
from jax import Array
from scipy.special import softmax

from jaxcens.design.problem import SLACK, best_first
from jaxcens.design.search.descent import descend, evaluate
from jaxcens.design.search.scoring import SchemeScorer

MOST_SEEDS = 50_000
_MOST_MOVES = 1500
_PAIRS = 511
_POLISHED = 4
_FOR_LARGE = 4000, 1, 511  # seeds, polishings and moves, where each scheme is slow to score


def two_point_schemes(n: int, m: int, most: int = MOST_SEEDS) -> np.ndarray:
    """Schemes that withdraw at one failure and at the end only, thinned to about ``most``."""
    spare = n - m
    thinning = min(1.0, (most / (m * (spare + 1))) ** 0.5)
    stages, counts = (
        np.unique(np.linspace(0, top, max(2, int((top + 1) * thinning))).round().astype(int))
        for top in (m - 1, spare)
    )
    stage, count = (grid.ravel() for grid in np.meshgrid(stages, counts))
    schemes = np.zeros((len(stage), m), np.int32)
    schemes[np.arange(len(stage)), stage] = count
    schemes[:, -1] += spare - count
    return np.unique(schemes, axis=0)


def _relaxed(scorer: SchemeScorer, logits: Array) -> tuple[Array, Array]:
    """The value and excess of a fractional scheme: the spare units shared out by a softmax."""
    value, excess = scorer.evaluate((scorer.n - scorer.m) * jax.nn.softmax(logits)[:, None])
    return value[0], excess[0]


def relaxed_schemes(scorer: SchemeScorer, starts: int) -> np.ndarray:
    """Optima of the relaxation, each rounded several ways. None if there is no gradient."""
    n, m = scorer.n, scorer.m
    none = np.zeros((0, m), int)
    if not starts or n == m or scorer.on_host or not all(c.is_smooth for c in scorer.criteria):
        return none
    logits = np.random.default_rng(0).normal(size=(starts, m)) * np.linspace(0, 3, starts)[:, None]
    try:
        logits = descend(functools.partial(evaluate, _relaxed, scorer), logits)[1]
    except (TypeError, ValueError, NotImplementedError):  # JAX cannot differentiate the function
        if scorer.function is None:
            raise
        return none
    totals = (n - m) * np.cumsum(softmax(logits[np.isfinite(logits).all(1)], axis=1), axis=1)
    rounded = np.concatenate([np.floor(totals + shift) for shift in (0.1, 0.5, 0.9)]).astype(int)
    return np.unique(np.diff(rounded, prepend=0, axis=1), axis=0)


def _moves(scheme: np.ndarray, most: int) -> np.ndarray:
    """Changes that take 1, 2, 3, 4, 8, ... or all of one failure's removals to another failure."""
    m = len(scheme)
    options = np.array(
        [
            (source, target, count)
            for source in np.flatnonzero(scheme)
            for count in sorted({3, scheme[source], *2 ** np.arange(12)})
            if count <= scheme[source]
            for target in range(m)
            if target != source
        ],
        int,
    ).reshape(-1, 3)
    source, target, count = options.T
    near = np.argsort(np.where(target == m - 1, 1, abs(source - target)), kind="stable")
    source, target, count = options[near[:most]].T
    return count[:, None] * (np.eye(m, dtype=int)[target] - np.eye(m, dtype=int)[source])


def _paired(
    moves: np.ndarray, gains: np.ndarray, excess: np.ndarray, now: float, most: int
) -> np.ndarray:
    """The pairs of moves that promise most. Along a cap, one move must pay for the other."""
    first, second = np.triu_indices(len(moves), 1)
    with np.errstate(invalid="ignore"):
        promise = np.where(
            excess[first] + excess[second] - now <= 1e-3, gains[first] + gains[second], np.inf
        )
    count = min(_PAIRS, most, len(promise) - 1)
    chosen = np.argpartition(promise, count)[: count + 1] if len(first) else first
    return moves[first[chosen]] + moves[second[chosen]]


def polish(scorer: SchemeScorer, scheme: np.ndarray, most: int = _MOST_MOVES) -> np.ndarray:
    """Take the best single or paired move until none helps, of the ``most`` nearest."""
    while True:
        moves = _moves(scheme, most)
        near = np.concatenate([scheme[None], scheme + moves])
        values, excess = scorer.score(near)
        with np.errstate(invalid="ignore"):
            far = scheme + _paired(moves, values[1:] - values[0], excess[1:], excess[0], most)
        far = far[far.min(1) >= 0]
        if len(far):
            near = np.concatenate([near, far])
            values, excess = np.concatenate([(values, excess), scorer.score(far)], axis=1)
        best = best_first(values, excess)[0]
        nearer = excess[0] > SLACK and excess[best] < excess[0] * (1 - 1e-9)
        if not (nearer or values[best] * (1 + 1e-12 * np.sign(values[best])) < values[0]):
            return scheme
        scheme = near[best]


def best_of(scorer: SchemeScorer, schemes: np.ndarray, count: int = 1) -> np.ndarray:
    """The best few of some schemes."""
    return schemes[best_first(*scorer.score(schemes))[:count]] if len(schemes) else schemes


def search_schemes(scorer: SchemeScorer, starts: int) -> np.ndarray:
    """Polish the best of the two-point schemes and of the rounded relaxations."""
    n, m = scorer.n, scorer.m
    is_large = m * (n - m + 1) > MOST_SEEDS
    seeds, count, moves = _FOR_LARGE if is_large else (MOST_SEEDS, _POLISHED, _MOST_MOVES)
    groups = two_point_schemes(n, m, seeds), relaxed_schemes(scorer, starts)
    chosen = np.unique(np.concatenate([best_of(scorer, g, count) for g in groups]), axis=0)
    return best_of(scorer, np.array([polish(scorer, seed, moves) for seed in chosen]))[0]
