"""The built-in families, by the names that the command line gives them."""

from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.burr import BurrXII
from jaxcens.lifetimes.exponential import Exponential
from jaxcens.lifetimes.exponentiated_weibull import ExponentiatedWeibull
from jaxcens.lifetimes.frechet import Frechet
from jaxcens.lifetimes.gamma import Gamma
from jaxcens.lifetimes.generalized_exponential import GeneralizedExponential
from jaxcens.lifetimes.gompertz import Gompertz
from jaxcens.lifetimes.loglogistic import LogLogistic
from jaxcens.lifetimes.lognormal import LogNormal
from jaxcens.lifetimes.weibull import Weibull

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
