"""Read a rotation, and express the old coefficients in its directions."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyhf_eft.builders.expressions import Expression
from pyhf_eft.exceptions import InputError
from pyhf_eft.polynomial import Array, parse_monomial
from pyhf_eft.results.kinds.eigenbasis import Eigenbasis
from pyhf_eft.subspace import unit_columns
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.lines import in_file
from pyhf_eft.workspace.storage.schema import check_ours, located
from pyhf_eft.workspace.storage.spreadsheets import Sheet, read_sheet_or_document

#: The most rows or columns of a rotation. It admits all 2499 coefficients of dimension 6.
_MAX_ROTATION_SIZE = 2500
#: Directions of unit length count as dependent if a singular value is below this, since the inverse
#: would then magnify the rounding of any published matrix beyond use.
_MIN_SINGULAR_VALUE = 1e-8
#: An entry of the inverse below this share of the largest in its direction is set to 0. It is close
#: enough to the precision of a double, 2e-16, to be rounding noise.
_MIN_RELATIVE_ENTRY = 1e-14


@dataclass(frozen=True)
class Rotation:
    """A linear change of basis, in which the ``old`` coefficients are ``inverse`` · ``new``."""

    old: list[str]
    new: list[str]
    inverse: Array

    @property
    def relations(self) -> dict[str, Expression]:
        """Each old coefficient as a sum of the new ones."""
        return {
            old: {(new,): value for new, value in zip(self.new, row, strict=True) if value}
            for old, row in zip(self.old, self.inverse.tolist(), strict=True)
        }


def read_rotation(source: files.Source | Eigenbasis, known: Collection[str]) -> Rotation:
    """Read a rotation in any of the forms that ``build.rotate`` accepts.

    The ``known`` coefficients show whether the old names label a table's rows or its columns.
    """
    if isinstance(source, Eigenbasis):
        source = source.to_dict()
    content = read_sheet_or_document(source, "rotation")
    with in_file(source, "rotation"):
        if isinstance(content, Sheet):
            return _inverted(*_from_table(content, known))
        if isinstance(content, dict) and "directions" in content:
            check_ours(content, "directions")
            rows = [one["components"] for one in content["directions"]]
            old = list(dict.fromkeys(name for row in rows for name in row))
            new = [one["name"] for one in content["directions"]]
            _check_names(old, new)
            return _inverted(old, new, np.array([[row.get(c, 0.0) for c in old] for row in rows]))
        check_ours(content, "rotation")
        if ("matrix" in content) == ("rotationmatrix" in content):
            raise InputError("give either 'rotationmatrix' or, as in SMEFiT, 'matrix'")
        old, new = content["xpars"], content["ypars"]
        _check_names(old, new)
        if "matrix" in content:
            return Rotation(old, new, _matrix(content, "matrix").T)
        return _inverted(old, new, _matrix(content, "rotationmatrix"))


def _matrix(content: Any, key: str) -> Array:
    rows, columns = len(content["ypars"]), len(content["xpars"])
    if len(content[key]) != rows:
        raise InputError(f"/{key}: {len(content[key])} rows for the {rows} of 'ypars'")
    for index, row in enumerate(content[key]):
        if len(row) != columns:
            raise InputError(f"/{key}/{index}: {len(row)} values for the {columns} of 'xpars'")
    return np.array(content[key], dtype=float)


def _from_table(sheet: Sheet, known: Collection[str]) -> tuple[list[str], list[str], Array]:
    """The old names, the new names, and the matrix with new = matrix · old, from a table."""
    top = any(cell.text in known for cell in sheet.rows[0][1:])
    side = any(row[0].text in known for row in sheet.rows[1:])
    if top == side:
        raise InputError(
            f"line {sheet.rows[0][0].line}: the present coefficients must label either the rows or "
            "the columns, and new names the others"
        )
    heading, *rows = (sheet if top else sheet.transposed()).rows
    for cell in [*heading[1:], *(row[0] for row in rows)]:
        with located(f"line {cell.line}"):
            if cell.value is not None or not cell.text:
                raise InputError("the first row and the first column must hold the names")
            parse_monomial(cell.text)
    old, new = [cell.text for cell in heading[1:]], [row[0].text for row in rows]
    _check_names(old, new)
    return old, new, np.array([[cell.number() for cell in row[1:]] for row in rows])


def _check_names(old: Sequence[str], new: Sequence[str]) -> None:
    for names in (old, new):
        if not 0 < len(names) <= _MAX_ROTATION_SIZE:
            raise InputError(
                f"{len(names)} rows or columns, where 1 to {_MAX_ROTATION_SIZE} are allowed"
            )
        for name in names:
            if parse_monomial(name) != (name,):
                raise InputError(f"{name!r} is not the name of one coefficient")
            if names.count(name) > 1:
                raise InputError(f"{name!r} is given twice")


def _inverted(old: list[str], new: list[str], matrix: Array) -> Rotation:
    """The rotation with new = matrix · old, by the pseudo-inverse of the matrix.

    Combinations of the old coefficients that are orthogonal to all rows are set to 0.
    """
    unit = unit_columns(matrix.T).T
    if np.linalg.matrix_rank(unit, _MIN_SINGULAR_VALUE) < len(new):
        raise InputError(f"the {len(new)} directions are not independent of each other")
    inverse = np.linalg.pinv(unit) / np.linalg.norm(matrix, axis=1)
    inverse[np.abs(inverse) < _MIN_RELATIVE_ENTRY * np.abs(inverse).max(axis=0)] = 0.0
    return Rotation(old, new, inverse)
