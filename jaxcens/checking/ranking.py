"""Families ranked by AIC."""

import math
from collections.abc import Iterable

from jaxcens.checking.nesting import explains_causes
from jaxcens.core.fields import static
from jaxcens.core.parallel import in_threads
from jaxcens.core.pytree import Pytree, replaced
from jaxcens.core.reporting.report import Report, Row
from jaxcens.core.traced_functions import is_built_in
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.requirements import warn_of_pooling
from jaxcens.fitting.estimation import check_failures, fit
from jaxcens.fitting.model import Model
from jaxcens.fitting.result import Fit
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.families.catalog import FAMILIES, WHOLE_LINE_FAMILIES
from jaxcens.models.built import family_for
from jaxcens.models.columns import columns_for, covariates_of, on_axis_of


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
                "delta_aic": float(result.aic) - float(self.best.aic),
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
    """Fit several families to one test, and rank them by AIC = 2 k - 2 log L.

    Args:
        data: one test.
        families: ``Lifetime`` classes, by default the built-in ones for positive times; or if the
            data are signed, those on the whole line.

    Returns:
        A ranking with the converged ``fits`` by name, the ``best`` of them, and the reasons for the
        ``failures`` of the rest.

    Raises:
        ValueError: if the data have no failures.

    >>> import jaxcens as jc
    >>> list(jc.compare(jc.datasets.ball_bearings(), [jc.Exponential, jc.Weibull]).fits)
    ['Weibull', 'Exponential']
    """
    check_failures(data)
    usual = (WHOLE_LINE_FAMILIES if data.signed else FAMILIES).values()
    chosen = [family_for(x, data) for x in (usual if families is None else families)]
    has_causes = any(explains_causes(family, data) for family in chosen)
    warn_of_pooling(data, has_causes, [name for x in chosen for name in covariates_of(x)])

    def attempt(family: type[Lifetime]) -> Fit | str:
        if has_causes and not explains_causes(family, data):
            return "not comparable: it ignores the causes, which the others' likelihoods include."
        try:  # on its own columns alone, so that it does not warn again
            result = replaced(fit(family, columns_for(family, data)), data=on_axis_of(family, data))
        except Exception as error:  # a user's family can raise anything
            return f"error: {error}"
        message = str(result.status)  # which traces any profiles now
        return result if result.converged else message

    # Those with profiles to trace take longest. A user's own code stays on the user's thread.
    ours = sorted(filter(is_built_in, chosen), key=lambda x: Model.of(x, None).has_one_peak)
    done = dict(zip(ours, in_threads(attempt, ours), strict=True))
    outcomes = {x.__name__: done[x] if x in done else attempt(x) for x in chosen}
    fits = {name: x for name, x in outcomes.items() if isinstance(x, Fit)}
    failures = {name: x for name, x in outcomes.items() if isinstance(x, str)}
    ranked = sorted(fits.items(), key=lambda item: float(item[1].aic))
    return Ranking(dict(ranked), tuple(failures.items()))
