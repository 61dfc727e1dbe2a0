"""The eigenvectors of the expected information, and their table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyhf_eft.results.base import High, Result
from pyhf_eft.results.sheet import (
    LATEX,
    TERMINAL,
    Name,
    Rounded,
    Sheet,
)

#: The table names a direction's largest components until they make up this share of its squared
#: length. A higher share would lengthen the row with components that matter little.
_MIN_EXPLAINED_SHARE = 0.95
#: The table names at most this many components of a direction, which is enough to fill a line.
_MAX_NAMED_COMPONENTS = 6
#: The LaTeX table leaves out smaller components, each of which makes up less than 1% of the squared
#: length.
_MIN_PRINTED_COMPONENT = 0.1


@dataclass(frozen=True)
class Direction:
    """A new coefficient: the sum of component × old coefficient, of unit length."""

    name: str
    #: The eigenvalue is 0 for a direction that the linear terms do not constrain.
    eigenvalue: float
    #: The expected standard deviation from the linear terms, 1 / √eigenvalue.
    error: High
    components: dict[str, float]


@dataclass(frozen=True, kw_only=True, repr=False)
class Eigenbasis(Result):
    """The directions, best measured first. ``build.rotate`` takes it, or its JSON.

    Attributes:
        coefficients: The coefficients that the directions are made of.
        directions: For each: its ``name``, its ``eigenvalue``, its expected ``error``, which is
            infinite if it is flat, and its ``components`` by coefficient.
    """

    _type = "eigenbasis"

    coefficients: tuple[str, ...]
    directions: tuple[Direction, ...]

    def _sheets(self, form: str) -> Iterator[Sheet]:
        rows: list[dict[str, Any]] = [
            {"direction": Name(one.name), "eigenvalue": one.eigenvalue, "expected error": one.error}
            | ({"made of": _composition(one.components)} if form == TERMINAL else {})
            for one in self.directions
        ]
        text = "The eigenvectors of the expected information at the SM."
        caption = f"These are {len(rows)} of {len(self.coefficients)} directions."
        yield Sheet("Eigenvalues", text, ["direction"], rows, caption=caption)
        least = _MIN_PRINTED_COMPONENT if form == LATEX else 0.0
        rows = [
            {"direction": Name(one.name), "coefficient": Name(name), "component": Rounded(x, 1.0)}
            for one in self.directions
            for name, x in one.components.items()
            if abs(x) >= least and form != TERMINAL
        ]
        text, keys = "The components of each eigenvector.", ["direction", "coefficient"]
        yield Sheet(
            "Eigenvectors", text, keys, rows, caption=f"Those below {least:g} are left out."
        )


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
