"""The eigenvectors of the expected information, and their table."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from pyhf_eft.results import tables
from pyhf_eft.results.base import Result
from pyhf_eft.results.tables import Table

#: The table names a direction's largest components until they make up this share of its squared
#: length. A higher share would lengthen the row with components that matter little.
_MIN_EXPLAINED_SHARE = 0.95
#: The table names at most this many components of a direction, which is enough to fill a line.
_MAX_NAMED_COMPONENTS = 6


@dataclass(frozen=True)
class Direction:
    """A new coefficient: the sum of component × old coefficient, of unit length."""

    name: str
    #: The eigenvalue is 0 for a direction that the linear terms do not constrain.
    eigenvalue: float
    #: The expected standard deviation from the linear terms, 1 / √eigenvalue.
    error: float = field(metadata={"null": math.inf})
    components: dict[str, float]


@dataclass(frozen=True, kw_only=True, repr=False)
class Eigenbasis(Result):
    """The directions, best measured first. ``build.rotate`` takes it, or its JSON.

    Like every result, it also has ``warnings``, ``method``, ``method_used``, ``method_reason``,
    ``seed``, ``profiled``, ``blind``, ``searches``, ``changes`` and ``name``; see its base class.

    Attributes:
        coefficients: The coefficients that the directions are made of.
        directions: For each: its ``name``, its ``eigenvalue``, its expected ``error``, which is
            infinite if it is flat, and its ``components`` by coefficient.

    Example:
        >>> import pyhf_eft
        >>> spec = {"observed": [1.2], "sm": [1.0], "errors": [0.5], "terms": {"a": 3, "b": 4}}
        >>> result = pyhf_eft.eigenbasis(pyhf_eft.load(spec).model())
        >>> [round(direction.error, 3) for direction in result.directions]
        [0.1, inf]
    """

    _type = "eigenbasis"

    coefficients: tuple[str, ...]
    directions: tuple[Direction, ...]

    def _table(self) -> Table:
        rows = [
            [
                one.name,
                tables.number(one.eigenvalue, digits=4),
                tables.number(one.error) if one.eigenvalue else "flat",
                _composition(one.components),
            ]
            for one in self.directions
        ]
        title = (
            f"Eigenvectors of the expected information at the SM: {len(rows)} of "
            f"{len(self.coefficients)}"
        )
        if self.changes:
            title += f" ({'; '.join(self.changes)})"
        header = ["direction", "eigenvalue", "expected error", "made of"]
        return Table(title, header, rows, self.warnings)


def _composition(components: dict[str, float]) -> str:
    """The largest components as a sum, such as "0.80 b + 0.60 a"."""
    parts: list[str] = []
    explained = 0.0
    for name, value in sorted(components.items(), key=lambda item: -abs(item[1])):
        if value and (explained >= _MIN_EXPLAINED_SHARE or len(parts) == _MAX_NAMED_COMPONENTS):
            parts.append("+ ...")
            break
        if value:
            parts.append(f"{'-' if value < 0 else '+'} {abs(value):.2f} {name}")
            explained += value**2
    return " ".join(parts).removeprefix("+ ")
