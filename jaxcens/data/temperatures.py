"""The scales of temperature, and the names that give one away."""

import re
import unicodedata

INVERSE_BOLTZMANN = 11604.518  # in kelvin per electronvolt
SCALES = {"C": (1.0, -273.15), "K": (1.0, 0.0), "F": (5 / 9, -459.67)}
"""For each: the kelvins in one degree, and its value at absolute zero."""
_SPELLED = {"C": "celsius|centigrade", "K": "kelvin", "F": "fahrenheit"}
_BEFORE = r"(?:^|[\W_])(?:(?:temp[a-z]*?|t)?(?:deg(?:ree)?s?)?)"


def unit_in(name: str) -> str:
    """C, K or F if a heading says so, and else nothing.

    >>> [unit_in(x) for x in ("Temperature (K)", "TempK", "DegreesF", "oven_degc", "Tank", "temp")]
    ['K', 'K', 'F', 'C', '', '']
    """
    text = unicodedata.normalize("NFKC", name).strip()
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()
    for unit, spelled in _SPELLED.items():
        letter = unit.casefold()
        if re.search(rf"{spelled}|{_BEFORE}{letter}\W*$|°\s*{letter}\b", words):
            return unit
    return ""
