"""Match the bins of a matrix or a breakdown to the bins of the measurement."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pyhf_eft.builders.bin_labels import numbers_in
from pyhf_eft.exceptions import InputError
from pyhf_eft.importers.from_hepdata.cells import Place, describe
from pyhf_eft.importers.from_hepdata.columns import Column
from pyhf_eft.remarks import LOG

#: A bin's place along each of its independent variables.
Key = tuple[Place, ...]

#: Two edges are equal if they agree to this number of digits, which is what most tools write.
_EDGE_DIGITS = 6
#: The numbers in differently spelled labels must agree to this number of digits. It is small
#: because π/6, for example, is often rounded to 0.524.
_LABEL_DIGITS = 3

#: The usual method of matching, which the measurement's description does not mention.
BY_LABEL = "by their labels"
AS_STATED = "as stated"
_REMEDY = "say which of its bins they are with --matrix-bins (matrix_bins=)"


class Pairing(NamedTuple):
    """The measurement's row for each label that has one, and how it was found."""

    rows: dict[Key, int]
    method: str


def pair_bins(
    labels: Sequence[Key], measured: Column, stated: Sequence[int] | None, source: str
) -> Pairing:
    """Find the row of the measurement for each bin of a matrix or a breakdown.

    ``labels`` are the table's distinct bins, in the order of their first appearance. If the user
    gave ``stated``, it holds for each row the position of its bin among the labels, from 1, or 0
    for none. Labels that can be read in two ways, or in none, are an error.
    """
    if stated is not None:
        return Pairing(_as_stated(labels, measured, stated), AS_STATED)
    # HEPData leaves out the central value of a bin where it is the midpoint.
    for places in (measured.places, map(_centre, measured.places)):
        found = _unique_matches(list(map(_rounded, labels)), map(_rounded, places))
        if _is_complete(found, labels, measured):
            return Pairing({labels[i]: row for i, row in found.items()}, BY_LABEL)
    by_numbers = _by_label_numbers(labels, measured)
    readings = {
        "by their bin numbers": _by_bin_number(labels, measured),
        "by the numbers in their labels": by_numbers,
    }
    choices = {
        _positions(found, len(measured.places)): (method, found)
        for method, found in reversed(readings.items())
        if _is_complete(found, labels, measured)
    }
    if len(choices) > 1:
        options = (f"--matrix-bins {text} to match them {m}" for text, (m, _) in choices.items())
        raise InputError(f"its bins can be read in two ways; say {', or '.join(options)}")
    if choices:
        ((method, found),) = choices.values()
        own = measured.labels
        pairs = "; ".join(f"{own[row]} is {name_of(labels[i])}" for i, row in found.items())
        LOG.info(f"The bins of {source} are matched {method}: {pairs}.")
        return Pairing({labels[i]: row for i, row in found.items()}, method)
    unmatched = next((key for i, key in enumerate(labels) if i not in by_numbers), labels[0])
    cause = f"the bin {name_of(unmatched)} is none of the measurement's"
    if len(labels) != len(measured.places):
        raise InputError(
            f"{cause}, and the table has {len(labels)} bins for the measurement's "
            f"{len(measured.places)}; join more tables or columns, or {_REMEDY}"
        )
    raise InputError(
        f"{cause}. If the table has the measurement's bins in the order "
        f"{'; '.join(map(name_of, labels))}, say --matrix-bins 1-{len(labels)}. Otherwise {_REMEDY}"
    )


def as_flag(pairing: Pairing, labels: Sequence[Key], measured: Column) -> str:
    """The option that states a pairing."""
    found = {i: pairing.rows[key] for i, key in enumerate(labels) if key in pairing.rows}
    return f"--matrix-bins {_positions(found, len(measured.places))}"


def name_of(key: Key) -> str:
    """A bin's label in a message."""
    return ",".join(map(describe, key))


def _positions(found: dict[int, int], rows: int) -> str:
    """The argument of ``--matrix-bins`` that gives each label's index this row."""
    position = {row: i + 1 for i, row in found.items()}
    return ",".join(str(position.get(row, 0)) for row in range(rows))


def _numbers(key: Key) -> tuple[float, ...]:
    parts = (part for place in key for part in place)
    return tuple(x for p in parts for x in (numbers_in(p) if isinstance(p, str) else [p]))


def _centre(key: Key) -> Key:
    """A bin with the midpoint in place of each pair of edges."""
    return tuple(
        place if any(isinstance(x, str) for x in place) else (sum(place) / len(place),)
        for place in key
    )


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
        return tuple(f"{x + 0.0:.{_LABEL_DIGITS}g}" for x in _numbers(key)) or object()

    found = _unique_matches(list(map(rough, labels)), map(rough, measured.places))
    values, edges = list(map(_numbers, labels)), list(map(_numbers, measured.places))
    if found or {len(x) for x in values} != {1} or {len(x) for x in edges} != {2}:
        return found
    if len(values) != len(edges):  # Numbers that count the bins can lie within some by chance.
        return {}
    # Each label is the centre or the lower edge of its bin.
    inside = [tuple(row for row, (a, b) in enumerate(edges) if a <= x < b) for (x,) in values]
    return _unique_matches(inside, zip(range(len(edges))))


def _by_bin_number(labels: Sequence[Key], measured: Column) -> dict[int, int]:
    """Match labels that number the bins: as the table's "bin" column does, from 1, or from 0."""
    numbers, size = list(map(_bin_number, labels)), len(measured.places)
    for numbering in (measured.numbers, range(1, size + 1), range(size)):
        found = _unique_matches(numbers, numbering)
        if None not in numbers and len(found) == len(labels) == size:
            return found
    return {}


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
