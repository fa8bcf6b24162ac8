"""Numbers as they stand in a sentence for someone who is not a statistician."""

import math
from collections.abc import Sequence


def figure(value: float, digits: int = 4, most: float = 1e9) -> str:
    """A number to a few significant digits, as in 22,800; or from ``most`` on, as in 2.28e9."""
    rounded = float(f"{float(value):.{digits}g}")
    if math.isnan(rounded):
        return "-"
    if rounded == 0 or math.isinf(rounded) or 1e-4 <= abs(rounded) < most:
        return f"{rounded + 0:,.12g}"
    mantissa, power = f"{rounded:.{digits - 1}e}".split("e")
    return f"{float(mantissa):g}e{int(power)}"


def percent(share: float, digits: int = 6) -> str:
    """A share, as in 2.5%."""
    return f"{figure(100 * share, digits)}%"


def b_life(p: float) -> str:
    """The engineer's name for a quantile: B10 for 0.1."""
    return f"B{100 * p:g}"


def sided(noun: str, side: str) -> str:
    """A noun such as "interval" or "bands"; or on one side, "lower bound" or "lower bounds"."""
    return noun if side == "both" else f"{side} bound{'s' * noun.endswith('s')}"


def with_unit(text: str, unit: str | None) -> str:
    """Times, followed by their unit if that is known."""
    return f"{text} {unit}" if unit else text


def counted(count: int, noun: str) -> str:
    """As in "1 failure" and "1,200 failures"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def ordinal(number: int) -> str:
    """As in 1st, 12th and 23rd."""
    last = 0 if number % 100 in (11, 12, 13) else number % 10
    return f"{number:,}{ {1: 'st', 2: 'nd', 3: 'rd'}.get(last, 'th') }"


def listed(words: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
