"""Families ranked by AIC."""

import math
from collections.abc import Iterable

from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree
from jaxcens.core.report import Report, Row
from jaxcens.data.lifetest import LifeTest
from jaxcens.fitting.estimation import check_failures, fit
from jaxcens.fitting.result import Fit
from jaxcens.lifetimes.base import Lifetime, template_of
from jaxcens.lifetimes.families.catalog import FAMILIES


class Ranking(Report, Pytree):
    """Converged ``fits`` by family name, best first, and the reasons for the ``failures``."""

    fits: dict[str, Fit]
    _failures: tuple[tuple[str, str], ...] = static()

    @property
    def failures(self) -> dict[str, str]:
        """Why each of the other families has no fit."""
        return dict(self._failures)

    @property
    def best(self) -> Fit:
        """The fit with the lowest AIC."""
        if not self.fits:
            raise ValueError("no family converged on these data")
        return next(iter(self.fits.values()))

    def _title(self) -> str:
        return "Families by AIC, best first"

    def _rows(self) -> list[Row]:
        ranked = [
            {
                "family": name,
                "parameters": len(result.free),
                "log_likelihood": result.log_likelihood,
                "aic": result.aic,
                "delta_aic": result.aic - self.best.aic,
                "bic": result.bic,
                "status": "local maximum" if result.status.is_local else "converged",
            }
            for name, result in self.fits.items()
        ]
        failed = [{"family": k, "status": why.split(":")[0]} for k, why in self.failures.items()]
        blank = dict.fromkeys(ranked[0], math.nan) if ranked else {}
        return ranked + [blank | row for row in failed]

    def _notes(self) -> list[str]:
        return [f"{name}, {why}" for name, why in self._messages().items()]

    def _messages(self) -> dict[str, str]:
        local = {name: str(x.status) for name, x in self.fits.items() if x.status.is_local}
        return local | self.failures

    def _facts(self) -> Row:
        rows = [
            row | {"params": self.fits[row["family"]].params} if row["family"] in self.fits else row
            for row in self._rows()
        ]
        return {"ranking": rows, "messages": self._messages()}


def compare(data: LifeTest, families: Iterable[type[Lifetime]] | None = None) -> Ranking:
    """Fit each family, by default all the built-in ones, and rank those that converge by AIC."""
    check_failures(data)
    fits, failures = {}, {}
    for family in FAMILIES.values() if families is None else families:
        template_of(family)
        try:
            result = fit(family, data)
        except Exception as error:  # a user's family can raise anything
            failures[family.__name__] = f"error: {error}"
            continue
        if result.converged:
            fits[family.__name__] = result
        else:
            failures[family.__name__] = str(result.status)
    ranked = sorted(fits.items(), key=lambda item: float(item[1].aic))
    return Ranking(dict(ranked), tuple(failures.items()))
