"""Match the bins of a matrix or a breakdown to the bins of the measurement."""

from __future__ import annotations

import math
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pyhf_eft.exceptions import InputError, InputWarning
from pyhf_eft.importers.from_hepdata.columns import Column, Place, describe

#: A bin's place along each of its independent variables.
Key = tuple[Place, ...]

#: Two edges are equal if they agree to this number of digits, which is what most tools write.
_EDGE_DIGITS = 6
#: The numbers in differently spelled labels must agree to this number of digits. It is small
#: because π/6, for example, is often rounded to 0.524.
_LABEL_DIGITS = 3

_DECIMAL = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
#: A number, a multiple of π or infinity. A dash after a number is that of a range, and digits that
#: follow a letter are part of a name.
_NUMBER = re.compile(
    rf"(?<![\w.])(?P<sign>(?<![0-9π∞] )-)?(?=[0-9π∞]|\.[0-9])(?P<factor>{_DECIMAL})?"
    rf" ?(?P<symbol>[π∞])?(?: ?/ ?(?P<divisor>{_DECIMAL}))?"
)
#: The replacements that are made in a label before its numbers are read. They convert LaTeX's
#: fractions and symbols, and remove indices and other commands.
_LABEL_REPLACEMENTS = (
    (r"\\[dt]?frac\s*\{([^{}]*)\}\s*\{([^{}]*)\}", r"\1/\2"),
    (r"\\pi\b|#pi\b|(?<![a-z])pi\b", "π"),
    (r"\\infty|\binf(inity)?\b", "∞"),
    (r"[–—−]|--", "-"),
    (r"[_^](\{[^{}]*\}|\w)|\\[a-z]+|[${}]", " "),
    (r"\s+", " "),
)
#: The usual method of matching, which the measurement's description does not mention.
BY_LABEL = "by their labels"
_REMEDY = "say which of its bins they are with --matrix-bins (matrix_bins=)"


class Pairing(NamedTuple):
    """The measurement's row for each label that has one, and how it was found."""

    rows: dict[Key, int]
    method: str


def pair_bins(
    labels: Sequence[Key],
    measured: Column,
    stated: Sequence[int] | None,
    source: str,
    has_one_order: bool = True,
) -> Pairing:
    """Find the row of the measurement for each bin of a matrix or a breakdown.

    ``labels`` are the table's distinct bins, in the order of their first appearance. If the user
    gave ``stated``, it holds for each row the position of its bin among the labels, from 1, or 0
    for none. ``has_one_order`` is false if the two axes of a matrix list the bins in different
    orders, which rules out matching by position.
    """
    if stated is not None:
        return Pairing(_as_stated(labels, measured, stated), "as stated")
    by_label = _unique_matches([_rounded(key) for key in labels], map(_rounded, measured.places))
    if _is_complete(by_label, labels, measured):
        return Pairing({labels[i]: row for i, row in by_label.items()}, BY_LABEL)
    if by_count := _by_bin_number(labels, measured):
        return Pairing(by_count, "by their bin numbers")
    by_numbers = _by_label_numbers(labels, measured)
    if _is_complete(by_numbers, labels, measured):
        rows = {labels[i]: row for i, row in by_numbers.items()}
        return _warn_of_guess(Pairing(rows, "by the numbers in their labels"), measured, source)
    unmatched = next((key for i, key in enumerate(labels) if i not in by_numbers), labels[0])
    cause = f"the bin {name_of(unmatched)} is none of the measurement's"
    if len(labels) != len(measured.places):
        raise InputError(
            f"{cause}, and the table has {len(labels)} bins for the measurement's "
            f"{len(measured.places)}; join more tables or columns, or {_REMEDY}"
        )
    # Matching by position is refused if the labels seem to name other bins: they have the form of
    # the measurement's labels but other numbers, or some of them match at another position.
    forms = {tuple(map(len, key)) for key in (*labels, *measured.places)}
    is_numeric = not any(isinstance(x, str) for key in labels for place in key for x in place)
    names_other_bins = (
        is_numeric and not by_numbers and (len(forms) == 1 or _bin_number(unmatched) is not None)
    )
    if names_other_bins or any(i != row for i, row in by_numbers.items()):
        raise InputError(f"{cause}; if the table is of this measurement, {_REMEDY}")
    if not has_one_order:
        raise InputError(
            f"{cause}, and the two axes list the bins in different orders; {_REMEDY}, counted "
            "along the first axis"
        )
    rows = {key: row for row, key in enumerate(labels)}
    return _warn_of_guess(Pairing(rows, "by position"), measured, source)


def name_of(key: Key) -> str:
    """A bin's label in a message."""
    return ",".join(map(describe, key))


def numbers_in(key: Key) -> tuple[float, ...]:
    r"""The numbers of a label, however it is spelled.

    >>> numbers_in(((r"$-1 < \eta_1 < \frac{3}{2}$",), ("0.5-2",), (3.0, 4.0)))
    (-1.0, 1.5, 0.5, 2.0, 3.0, 4.0)
    """
    found: list[float] = []
    for part in (part for place in key for part in place):
        found += _numbers_in_text(part) if isinstance(part, str) else [part]
    return tuple(found)


def _numbers_in_text(text: str) -> list[float]:
    for pattern, replacement in _LABEL_REPLACEMENTS:
        text = re.sub(pattern, replacement, text, flags=re.I)
    return [
        (-1 if match["sign"] else 1)
        * float(match["factor"] or 1)
        * {"π": math.pi, "∞": math.inf}.get(match["symbol"], 1.0)
        / (float(match["divisor"] or 1) or math.nan)
        for match in _NUMBER.finditer(text)
    ]


def _as_stated(labels: Sequence[Key], measured: Column, stated: Sequence[int]) -> dict[Key, int]:
    chosen = [position for position in stated if position]
    if len(stated) != len(measured.places) or len(set(chosen)) != len(chosen) or not chosen:
        raise InputError(
            f"--matrix-bins (matrix_bins=) needs {len(measured.places)} different numbers, one for "
            "each row of the measurement, or 0 for a row that the table lacks"
        )
    if not set(chosen) <= set(range(1, len(labels) + 1)):
        raise InputError(f"--matrix-bins (matrix_bins=) must be from 1 to {len(labels)} here")
    return {labels[position - 1]: row for row, position in enumerate(stated) if position}


def _unique_matches(labels: Sequence[object], rows: Iterable[object]) -> dict[int, int]:
    """The index of the equal row for each label's index, if that value is unique on both sides."""
    rows = list(rows)
    counts, where = Counter(labels) + Counter(rows), {key: row for row, key in enumerate(rows)}
    return {i: where[key] for i, key in enumerate(labels) if key in where and counts[key] == 2}


def _is_complete(found: dict[int, int], labels: Sequence[Key], measured: Column) -> bool:
    """Whether all labels or all rows are matched. One side may have further bins, but not both."""
    return len(found) == min(len(labels), len(measured.places))


def _by_label_numbers(labels: Sequence[Key], measured: Column) -> dict[int, int]:
    """Match bins by the numbers in their labels, or by a value that lies within each bin."""

    def rough(key: Key) -> object:
        return tuple(f"{x + 0.0:.{_LABEL_DIGITS}g}" for x in numbers_in(key)) or object()

    found = _unique_matches(list(map(rough, labels)), map(rough, measured.places))
    values, edges = list(map(numbers_in, labels)), list(map(numbers_in, measured.places))
    if found or {len(x) for x in values} != {1} or {len(x) for x in edges} != {2}:
        return found
    if len(values) != len(edges):  # Numbers that count the bins can lie within some by chance.
        return {}
    # Each label is the centre or the lower edge of its bin.
    inside = [tuple(row for row, (a, b) in enumerate(edges) if a <= x < b) for (x,) in values]
    return _unique_matches(inside, zip(range(len(edges))))


def _by_bin_number(labels: Sequence[Key], measured: Column) -> dict[Key, int]:
    """Match labels that number the bins: as the table's "bin" column does, from 1, or from 0."""
    numbers, size = list(map(_bin_number, labels)), len(measured.places)
    for numbering in (measured.numbers, range(1, size + 1), range(size)):
        found = _unique_matches(numbers, numbering)
        if None not in numbers and len(found) == len(labels) == size:
            return {labels[i]: row for i, row in found.items()}
    return {}


def _warn_of_guess(pairing: Pairing, measured: Column, source: str) -> Pairing:
    """Warn that the pairing is a guess, list its pairs, and return it."""
    labels = measured.labels
    in_order = sorted(pairing.rows.items(), key=lambda pair: pair[1])
    pairs = "; ".join(f"{labels[row]} is {name_of(key)}" for key, row in in_order)
    warnings.warn(
        f"The bins of {source} are spelled differently, and are matched {pairing.method}: {pairs}. "
        f"If that is wrong, {_REMEDY}.",
        InputWarning,
        stacklevel=5,
    )
    return pairing


def _rounded(key: Key) -> Key:
    return tuple(
        tuple(part if isinstance(part, str) else f"{part + 0.0:.{_EDGE_DIGITS}g}" for part in place)
        for place in key
    )


def _bin_number(key: Key) -> float | None:
    """The bin number in a label such as 3, "Bin 3", 2.5 to 3.5 or 2 to 3; otherwise None."""
    if len(key) != 1:
        return None
    (place,) = key
    if any(isinstance(part, str) for part in place):
        match = re.fullmatch(r"bin[ _]?([0-9]{1,6})", str(place[0]), re.I)
        return float(match[1]) if match else None
    if len(place) == 1:
        return place[0]
    return math.ceil(place[0]) if place[1] - place[0] == 1 else None
