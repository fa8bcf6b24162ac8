"""A regression's terms on the data: their triangular factor, and the refusal of bad ones."""

import warnings
from types import ModuleType

import jax
import numpy as np
from jax import Array

from jaxcens.core.compiling import broadcasting
from jaxcens.data.covariates import Levels, is_missing, path_of
from jaxcens.data.labels import Labels
from jaxcens.data.lifetest import LifeTest
from jaxcens.lifetimes.base import Lifetime
from jaxcens.models.built import at_covariates
from jaxcens.models.recipe import DesignBlock
from jaxcens.models.tree import components_of
from jaxcens.numerics.logspace import epsilon


@broadcasting
def root_of(xp: ModuleType, names: tuple[str, ...], blocks: list[DesignBlock]) -> Array:
    """The triangular factor of all the blocks together, each with a total weight of 1."""
    pieces = []
    for block in blocks:
        columns, weights = (xp.asarray(x, float) for x in (block.columns, block.weights))
        if xp is np and not np.isfinite(columns[weights > 0]).all():
            term = block.terms[int(np.argmin(np.isfinite(columns[weights > 0]).all(0)))]
            raise ValueError(f"the term {term} is not finite on every row")
        scaled = xp.where(weights > 0, columns.T, 0) * xp.sqrt(weights / weights.sum().clip(1))
        pieces.append(scaled.T @ np.equal.outer(block.names, names).astype(float))
    design = xp.concatenate([*pieces, xp.zeros((len(names), len(names)))])
    root = xp.linalg.qr(design, mode="r")
    root = root * xp.where(xp.diag(root) < 0, -1, 1)[:, None]
    is_lost = xp.diag(root) <= epsilon() ** 0.55 * xp.linalg.norm(root, axis=0)
    if xp is np and is_lost.any():
        raise ValueError(_why_lost(int(is_lost.argmax()), root, names, blocks))
    return xp.where(is_lost.any(), xp.nan, root)


def _why_lost(i: int, root: np.ndarray, names: tuple[str, ...], blocks: list[DesignBlock]) -> str:
    terms = {name: term for x in blocks for name, term in zip(x.names, x.terms, strict=True)}
    sizes = np.linalg.norm(root, axis=0)
    parts = abs(np.linalg.solve(root[:i, :i], root[:i, i])) * sizes[:i] > 1e-6 * sizes[i]
    others = [terms[names[j]] for j in np.flatnonzero(parts) if terms[names[j]] != "1"]
    if not sizes[i] and terms[names[i]] == "1":
        return f"no row bears on {names[i]}: leave that part out"
    fault = f"is collinear with {' and '.join(others)}" if others else "is constant"
    return (
        f"the term {terms[names[i]]} {fault} on these rows, so {names[i]} cannot be estimated: "
        "leave the term out, or hold its coefficient fixed"
    )


def check_covariates(life: Lifetime, data: LifeTest) -> None:
    """Refuse a covariate that is missing, or has a value that the family cannot take.

    Warn of one that may be in another unit than its term takes.
    """
    columns: dict[str, Levels] = {}
    for name, given in (data.covariates or {}).items():
        column = path_of(given).example_levels()
        if (gaps := is_missing(column)).any():
            time = float(np.asarray(data.times)[np.argwhere(gaps)[0, 0]])
            raise ValueError(
                f"covariate {name} is missing in the row at time {time:g}: fill it in, or leave "
                "out the rows that lack it"
            )
        if isinstance(column, Labels):
            columns[name] = Labels(np.arange(len(column.names)), column.names)
        else:
            columns[name] = np.unique(column)
    most = max((len(x) for x in columns.values()), default=0)
    tried = jax.tree.map(lambda x: np.resize(x, most), columns)
    jax.eval_shape(lambda life: at_covariates(life, tried).params, life)
    terms = (
        term for node in components_of(type(life)) for term in getattr(node.recipe, "terms", ())
    )
    for doubt in filter(None, {term.doubt(columns) for term in terms}):
        warnings.warn(doubt, stacklevel=5)
