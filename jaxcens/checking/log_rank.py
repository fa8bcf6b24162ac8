"""The log-rank test of whether groups have the same lifetime, which assumes no family."""

import jax.numpy as jnp
import numpy as np
from scipy.special import chdtrc

from jaxcens.checking.result import HypothesisTest
from jaxcens.core.fields import static
from jaxcens.core.reporting.report import Row, rows_of
from jaxcens.core.types import AnyArray
from jaxcens.data.lifetest import LifeTest, check_data
from jaxcens.data.requirements import require_exact
from jaxcens.data.strata import known_strata
from jaxcens.nonparametric.kaplan_meier import at_risk_at, risk_sets

_MOST_GROUPS = 200
_FEWEST_EXPECTED = 5  # failures in a group, below which the chi-square is only rough


class LogRank(HypothesisTest):
    """The test, with the failures that each of the ``groups`` had and was expected to have."""

    groups: tuple[object, ...] = static(default=())
    units: AnyArray | None = None
    observed: AnyArray | None = None
    expected: AnyArray | None = None

    def _rows(self) -> list[Row]:
        names = "units", "observed", "expected"
        return rows_of(group=np.array(self.groups, object), **{x: getattr(self, x) for x in names})

    def _notes(self) -> list[str]:
        verdict = f"Chi-square {self.statistic:.4g} with df = {self.df}: p = {self.p_value:.3g}."
        return [verdict, *super()._notes()]


def log_rank(data: LifeTest, by: str) -> LogRank:
    """Test whether some groups have one lifetime distribution, with no family assumed.

    At each failure time, a group is expected to have its share of the units at risk as its share of
    the failures. The statistic is the quadratic form of the groups' total excesses, in their
    hypergeometric covariance. It has most power when the hazards are proportional.

    Args:
        data: one test, with exact failure times. It may have late entry.
        by: the covariate that says which group each unit is in.

    Returns:
        A result with the ``statistic``, ``df`` and ``p_value``, and for each of the ``groups`` its
        ``units``, and its ``observed`` and ``expected`` failures.

    Raises:
        ValueError: for intervals or right truncation, or unless two groups were at risk together.

    Reference: Mantel (1966), Cancer Chemotherapy Reports 50, 163-170.

    >>> import jaxcens as jc
    >>> test = jc.log_rank(jc.datasets.motor_insulation(), by="temp")
    >>> print(test.df, f"{test.statistic:.1f}", test.observed)
    3 23.0 [0 7 5 5]
    """
    check_data(data)
    require_exact(data, "log_rank", "fit groups, and test them by likelihood", allow_entry=True)
    parts = known_strata(data, by, _MOST_GROUPS)
    times, failures, everyone = risk_sets(data)
    shares = np.array([at_risk_at(times, own) for _, own in parts]) / everyone
    spread = shares * failures * (everyone - failures) / (everyone - 1).clip(1)
    covariance = np.diag(spread.sum(1)) - spread @ shares.T
    tolerance = 1e-10 * spread.sum()
    if not (df := int(np.linalg.matrix_rank(covariance, tolerance))):
        raise ValueError(f"no failure came while two groups of {by} were at risk: nothing to test")
    units, observed = np.array([(int(own.n), int(own.failures)) for _, own in parts]).T
    expected = shares @ failures
    variances, axes = (x[..., -df:] for x in np.linalg.eigh(covariance))
    statistic = np.sum(((observed - expected) @ axes) ** 2 / variances)
    caution = None
    if expected[expected > 0].min() < _FEWEST_EXPECTED:
        caution = f"A group expects under {_FEWEST_EXPECTED} failures, so the p-value is rough."
    figures = jnp.asarray(statistic), jnp.asarray(chdtrc(df, statistic))
    groups = tuple(label for label, _ in parts)
    return LogRank(*figures, "log-rank", df, None, caution, None, groups, units, observed, expected)
