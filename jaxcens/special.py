"""Incomplete gamma and beta functions for users' families, with all their derivatives."""

from jaxcens.numerics.incomplete import (
    betainc,
    betaincc,
    gammainc,
    gammaincc,
    log_betainc,
    log_betaincc,
    log_gammainc,
    log_gammaincc,
)

__all__ = [
    "betainc",
    "betaincc",
    "gammainc",
    "gammaincc",
    "log_betainc",
    "log_betaincc",
    "log_gammainc",
    "log_gammaincc",
]
