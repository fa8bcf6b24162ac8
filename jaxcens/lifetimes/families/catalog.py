"""The built-in families, by the names that the command line gives them."""

from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.families.burr import BurrXII
from jaxcens.lifetimes.families.exponential import Exponential
from jaxcens.lifetimes.families.exponentiated_weibull import ExponentiatedWeibull
from jaxcens.lifetimes.families.frechet import Frechet
from jaxcens.lifetimes.families.gamma import Gamma
from jaxcens.lifetimes.families.generalized_exponential import GeneralizedExponential
from jaxcens.lifetimes.families.gompertz import Gompertz
from jaxcens.lifetimes.families.loglogistic import LogLogistic
from jaxcens.lifetimes.families.lognormal import LogNormal
from jaxcens.lifetimes.families.weibull import Weibull
from jaxcens.lifetimes.families.whole_line import ExtremeValue, Logistic, Normal

FAMILIES: dict[str, type[Lifetime]] = {
    "exponential": Exponential,
    "weibull": Weibull,
    "exponentiated-weibull": ExponentiatedWeibull,
    "generalized-exponential": GeneralizedExponential,
    "lognormal": LogNormal,
    "loglogistic": LogLogistic,
    "gamma": Gamma,
    "burr-xii": BurrXII,
    "gompertz": Gompertz,
    "frechet": Frechet,
}
WHOLE_LINE_FAMILIES: dict[str, type[Lifetime]] = {
    "normal": Normal,
    "logistic": Logistic,
    "extreme-value": ExtremeValue,
}


def usual_rivals(is_signed: bool) -> list[type[Lifetime]]:
    """The few families that an engineer would ask about first, and that are quick to fit."""
    names = WHOLE_LINE_FAMILIES if is_signed else ("weibull", "lognormal")
    return [(WHOLE_LINE_FAMILIES | FAMILIES)[name] for name in names]
