"""What a table of covariances, correlations or shifts holds, in the measurement's bins."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from pyhf_eft.polynomial import Array

#: The upward and the downward shifts of each source of error by its label, with shape (2, bins).
Shifts = Mapping[str, Array]


@dataclass(frozen=True)
class Matrix:
    """A table of covariances or correlations."""

    source: str
    is_correlation: bool
    #: The matrix, with NaN for the bins that the table lacks.
    values: Array
    #: The method by which the table's bins were matched, and the option that would state it.
    matched: str
    matching_flag: str


@dataclass(frozen=True)
class Breakdown:
    """A table of the shift of each bin by each source."""

    source: str
    #: The shifts. If the table does not give its unit, there are two readings: absolute, and in
    #: per cent.
    readings: list[Shifts]
    matched: str
