"""The tables in ``reference/``: what the papers print, beside independently computed values."""

import csv
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).with_name("reference")


def _parse(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text or None


def table(name: str) -> list[dict[str, Any]]:
    """A table's rows, with numbers as numbers and blanks as None."""
    with (FOLDER / f"{name}.csv").open(encoding="utf-8") as file:
        return [{key: _parse(text) for key, text in row.items()} for row in csv.DictReader(file)]


def numbers(text: str) -> list[float]:
    """A cell that holds a list."""
    return [float(word) for word in text.split()]
