"""Read single cells of a HEPData table: values, errors, and places along an axis."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any, TypeAlias

from pyhf_eft.exceptions import InputError

#: A row's place along one independent variable: (low, high), (value,) or (text,).
Place: TypeAlias = tuple[Any, ...]

_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_INFINITY = re.compile(r"[-+]?\.?inf(inity)?", re.I)
_DASHES = ("", "-", "–", "—", "−")
_PER_CENT = re.compile(r"%|per ?cent|\bpct\b", re.I)


def says_per_cent(label: str) -> bool:
    """Whether a label gives per cent as the unit, and not a size as in "lumi 2%"."""
    return bool(_PER_CENT.search(label)) and not re.search(r"[0-9] ?%", label)


def describe(place: Place) -> str:
    """A place as text for a label, such as "0-50"."""
    return "-".join(part if isinstance(part, str) else f"{part:g}" for part in place)


def is_missing(value: Any) -> bool:
    """Whether a value marks an empty cell, for which HEPData allows any text.

    Text with a digit, such as "1,5" or "<0.3", is a number that cannot be read.
    """
    return value is None or (isinstance(value, str) and not re.search("[0-9]", value))


def is_empty(cell: Mapping[str, Any]) -> bool:
    """Whether a bin has no value. Text other than a dash may then have no errors beside it."""
    value = cell.get("value")
    return is_missing(value) and (str(value).strip() in _DASHES or not errors_of(cell))


def number(value: Any, path: str) -> float:
    """A finite number, which may be written as text."""
    found = number_or_none(value)
    if found is None:
        raise InputError(f"{path}: {str(value)[:40]!r} where a number is needed")
    return found


def number_or_none(value: Any) -> float | None:
    """A finite number, or None if the value is none."""
    text = str(value).strip().replace("−", "-")
    return float(text) if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None


def place(cell: Mapping[str, Any], path: str) -> Place:
    """The edges of a bin, which may be infinite, or else its value."""
    keys = ("low", "high") if {"low", "high"} <= cell.keys() else ("value",)
    if keys[0] not in cell:
        raise InputError(f"{path}: a 'value', or 'low' and 'high', are needed")
    return tuple(_coordinate(str(cell[key]).strip()) for key in keys)


def _coordinate(text: str) -> float | str:
    value = float(text.replace(".", "")) if _INFINITY.fullmatch(text) else number_or_none(text)
    return text if value is None else value


def errors_of(cell: Mapping[str, Any]) -> Any:
    """The errors of a cell as written."""
    return cell.get("errors") or []


def sides(error: Any, path: str) -> tuple[Any, Any]:
    """An error's upward and downward shift as written; the downward is None if it is symmetric."""
    if isinstance(error, dict) and ("symerror" in error) != ("asymerror" in error):
        if "symerror" in error:
            return error["symerror"], None
        both = error["asymerror"]
        if isinstance(both, dict) and both.keys() == {"plus", "minus"}:
            return both["plus"], "" if both["minus"] is None else both["minus"]
    raise InputError(f"{path}: give either 'symerror', or 'asymerror' with 'plus' and 'minus'")


def absolute_shifts(
    plus: Any, minus: Any, value: float, percent: bool | None, path: str
) -> tuple[float, float]:
    """The upward and the downward shift of a value, in the value's units.

    An empty side is 0. If ``minus`` is None, the error is symmetric.
    """

    def size(text: Any) -> float:
        bare = (
            "0"
            if text is None or str(text).strip() in _DASHES
            else str(text).strip().removesuffix("%")
        )
        is_relative = percent or bare != str(text).strip()
        return number(bare, path) * (value / 100 if is_relative else 1.0)

    return size(plus), -size(plus) if minus is None else size(minus)
