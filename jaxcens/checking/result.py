"""The result of a test of a hypothesis."""

import jax.numpy as jnp
from jax import Array

from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree
from jaxcens.core.reporting.report import Report, Row, rows_of


class HypothesisTest(Report, Pytree):
    """A test's statistic and p-value, with its degrees of freedom or its failed resamples."""

    statistic: Array
    p_value: Array
    method: str = static()
    df: int | None = static(default=None)
    failed: Array | None = None
    caution: str | None = static(default=None)
    note: str | None = static(default=None)

    def _title(self) -> str:
        return f"{self.method} test"

    def _facts(self) -> Row:
        return {name: value for name, value in vars(self).items() if value is not None}

    def _rows(self) -> list[Row]:
        return rows_of(**{k: x for k, x in self._facts().items() if k not in ("caution", "note")})

    def _notes(self) -> list[str]:
        return [text for text in (self.note, self.caution) if text]


def simulated_p_value(seen: Array, others: Array) -> tuple[Array, Array]:
    """The p-value of a statistic among simulated ones, and how many of those failed."""
    count = jnp.sum(~jnp.isnan(others))
    p_value = jnp.where(count > 0, (1.0 + jnp.sum(others >= seen)) / (1.0 + count), jnp.nan)
    return p_value, len(others) - count
