"""Build the covariance from a table's errors and matrices, counting each error exactly once."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pyhf_eft.exceptions import InputError, InputWarning
from pyhf_eft.importers.from_hepdata import sources
from pyhf_eft.importers.from_hepdata.bins import BY_LABEL
from pyhf_eft.importers.from_hepdata.columns import Column, symmetrised
from pyhf_eft.polynomial import Array
from pyhf_eft.workspace.covariance import MAX_DIAGONAL_ERROR
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.storage.schema import located

#: The label that stands for all of a table's errors.
TOTAL = "total"
#: Two errors agree if they differ by less than this share, which rounding and asymmetry can
#: explain.
_ERROR_TOLERANCE = 0.1
#: A covariance whose errors are typically off by this factor or more is refused, unless the user
#: says which errors it replaces. It is probably of another quantity, or in other units.
_MAX_ERROR_RATIO = 2.0


@dataclass(frozen=True)
class Matrix:
    """A covariance, correlation or breakdown table, with the label of the errors it stands for."""

    source: str
    #: The kind of table: "covariance", "correlation" or "breakdown".
    kind: str
    label: str | None
    #: The method by which the table's bins were matched to the measurement's.
    matched: str
    #: The matrix, with NaN for the bins that the table lacks. A breakdown has ``shifts`` instead.
    values: Array = field(default_factory=lambda: np.zeros((0, 0)))
    shifts: Mapping[str, Array] = field(default_factory=dict)


def build_covariance(
    column: Column, matrices: Sequence[Matrix], patterns: Mapping[str, Sequence[str]]
) -> tuple[Array, list[str]]:
    """The covariance, and clauses that say how it was made.

    ``patterns`` has the labels that the user calls "correlated", "uncorrelated" and "ignored".
    """
    shifts = {label: symmetrised(pair) for label, pair in column.errors.items()}
    listed = [label for matrix in matrices for label in matrix.shifts]
    stated = sources.stated_roles([*shifts, *listed], patterns)
    roles = {label: stated[label] for label in shifts if label in stated}
    clauses: list[str] = []
    remaining = {label: shift for label, shift in shifts.items() if roles.get(label) != "ignored"}
    matrices_by_label: dict[str | None, list[Matrix]] = {}
    for matrix in matrices:
        if matrix.shifts:
            matrix = _with_covariance(matrix, stated, clauses)
        matrices_by_label.setdefault(matrix.label, []).append(matrix)
    if len(matrices_by_label) > 1 and matrices_by_label.keys() & {None, TOTAL}:
        raise InputError("with several matrices, say which error each stands for, as stat=FILE")
    covariance = np.zeros((len(column.values),) * 2)
    used: list[str] = []
    for label, group in matrices_by_label.items():
        with located(listing((matrix.source for matrix in group), " + ")):
            errors = {
                name: remaining.pop(name) for name in _errors_of_matrix(label, remaining, roles)
            }
            covariance += _from_matrices(group, errors, column)
        if group[0].kind == "correlation":
            used += errors
        kind = " and ".join(dict.fromkeys(matrix.kind for matrix in group))
        clauses.append(f"{kind} table for {', '.join(errors) or 'all errors'}")
        methods = dict.fromkeys(matrix.matched for matrix in group if matrix.matched != BY_LABEL)
        clauses += [f"bins matched {method}" for method in methods]
    if not (matrices or remaining):
        raise InputError("the column has no errors; give its --covariance (covariance=)")
    roles |= sources.assumed_roles({k: v for k, v in remaining.items() if k not in roles}, shifts)
    covariance += sources.covariance_of(remaining, roles, len(covariance))
    clauses += _role_clauses({label: roles[label] for label in shifts if label in roles})
    if covariance.diagonal().min() <= 0:
        raise InputError(f"bin {column.kept[covariance.diagonal().argmin()] + 1} has no error")
    _warn_of_asymmetry(column, [*used, *remaining], covariance)
    return covariance, clauses


def _with_covariance(breakdown: Matrix, stated: Mapping[str, str], clauses: list[str]) -> Matrix:
    """A copy of a breakdown with the covariance of its shifts as ``values``.

    Clauses that name its uncorrelated and ignored sources are appended to ``clauses``.
    """
    shifts = {label: symmetrised(pair) for label, pair in breakdown.shifts.items()}
    roles = sources.breakdown_roles(breakdown.source, shifts, stated)
    clauses += _role_clauses({label: role for label, role in roles.items() if role != "correlated"})
    bins = len(next(iter(shifts.values())))
    return replace(breakdown, values=sources.covariance_of(shifts, roles, bins))


def _role_clauses(roles: Mapping[str, str]) -> list[str]:
    """One clause of the description for each role, such as "correlated: jes, lumi"."""
    return [
        f"{role}: {', '.join(label for label in roles if roles[label] == role)}"
        for role in ("correlated", "uncorrelated", "ignored")
        if role in roles.values()
    ]


def _errors_of_matrix(
    label: str | None, left: Mapping[str, Array], roles: Mapping[str, str]
) -> list[str]:
    """The errors that a matrix stands for: by default, all that the user gave no other role."""
    if label is None or (label == TOTAL and TOTAL not in left):
        return [name for name in left if name not in roles]
    found = sources.matching(label, list(left))
    if clash := [name for name in found if name in roles]:
        raise InputError(f"it stands for {clash[0]!r}, which is called {roles[clash[0]]} too")
    return found


def _from_matrices(group: Sequence[Matrix], errors: Mapping[str, Array], column: Column) -> Array:
    """The covariance that a group of matrices with one label gives for the ``errors``."""
    first = group[0]
    # A total that is listed beside its parts is not added to them.
    totals = [name for name in errors if name.casefold() in ("total", "tot")]
    parts = totals[:1] or list(errors)
    widths = np.sqrt(sum((errors[name] ** 2 for name in parts), np.zeros(len(column.values))))
    coverage = np.sum([~np.isnan(matrix.values.diagonal()) for matrix in group], axis=0)
    values, in_matrix = np.nansum([matrix.values for matrix in group], axis=0), coverage > 0
    missing_part = _covariance_of_missing_bins(
        group, errors, column, np.where(in_matrix, 0.0, widths), in_matrix
    )
    if not any(matrix.kind == "correlation" for matrix in group):
        covered = {name: shift[in_matrix] for name, shift in errors.items()}
        _check_covariance(group, np.sqrt(values.diagonal())[in_matrix], widths[in_matrix], covered)
        return values + missing_part
    if coverage.max() > 1 or {matrix.kind for matrix in group} != {"correlation"}:
        raise InputError("say which error each of these stands for, as stat=FILE")
    if not errors:
        raise InputError("a correlation needs errors, and the column has none for it")
    if first.label is None and len(errors) > 1:
        raise InputError(
            f"cannot tell which of the errors {listing(errors)} this correlates; say "
            f"--correlation {next(iter(errors))}=FILE for one, or {TOTAL}=FILE for their sum"
        )
    if len(parts) > 1:
        sources.refuse_sums(parts)
    unit = _unit_diagonal(values[np.ix_(in_matrix, in_matrix)])
    if unit is None:
        raise InputError(
            "the diagonal of a correlation must be 1, or 100 in per cent; if this is a covariance, "
            "say --covariance"
        )
    return values / unit * np.outer(widths, widths) + missing_part


def _covariance_of_missing_bins(
    group: Sequence[Matrix],
    errors: Mapping[str, Array],
    column: Column,
    widths: Array,
    in_matrix: Array,
) -> Array:
    """The diagonal covariance of the bins that no matrix has, with a warning if there are any."""
    if not in_matrix.all():
        labels = column.labels
        lacking = ", ".join(
            labels[column.kept[position]] for position in np.flatnonzero(~in_matrix)
        )
        warnings.warn(
            f"These bins are not in {listing(matrix.source for matrix in group)}: {lacking}. Their "
            f"errors {', '.join(map(repr, errors))} are taken as independent of all other bins. To "
            "do without that guess, leave them out of a fit with --drop-bins.",
            InputWarning,
            stacklevel=5,
        )
    return np.diag(widths**2)


def _unit_diagonal(matrix: Array) -> float | None:
    """1 or 100 if the whole diagonal has that value, as a correlation's does; otherwise None."""
    units = (
        u for u in (1.0, 100.0) if np.nanmax(np.abs(matrix.diagonal() / u - 1)) < MAX_DIAGONAL_ERROR
    )
    return next(units, None)


def _check_covariance(
    group: Sequence[Matrix], found: Array, widths: Array, errors: Mapping[str, Array]
) -> None:
    """Compare the errors ``found`` on a covariance's diagonal with the ``widths`` it replaces.

    A mismatch that suggests the wrong table is an error, unless the user gave the matrix a label.
    Any other mismatch is a warning.
    """
    stated, option = group[0].label is not None, f"--{group[0].kind}"
    if widths.any() and np.allclose(found, widths, rtol=_ERROR_TOLERANCE, atol=0):
        return
    if not stated and any(_unit_diagonal(matrix.values) for matrix in group):
        raise InputError(
            "its diagonal is that of a correlation; say --correlation, or --covariance "
            f"{TOTAL}=FILE if it is a covariance"
        )
    if not widths.any():
        return
    ratios = found[widths > 0] / widths[widths > 0]
    sizes = f"{ratios.min():.3g} to {ratios.max():.3g} times those of the table ({listing(errors)})"
    if not stated:
        for name, shift in errors.items():
            if np.allclose(found, np.abs(shift), rtol=_ERROR_TOLERANCE, atol=0):
                raise InputError(
                    f"its diagonal is the error {name!r} alone; say {option} {name}=FILE to "
                    f"add the others, or {TOTAL}=FILE to leave them out"
                )
        if not 1 / _MAX_ERROR_RATIO < np.median(ratios) < _MAX_ERROR_RATIO:
            raise InputError(
                f"its errors are {sizes}; check the table and its units, or say {option} "
                f"{TOTAL}=FILE to take it as it is"
            )
    warnings.warn(
        f"The errors of {listing(m.source for m in group)} are {sizes}. The matrix is used as it "
        "is; check in the record that it holds them all.",
        InputWarning,
        stacklevel=5,
    )


def _warn_of_asymmetry(column: Column, used: Sequence[str], covariance: Array) -> None:
    """Warn if taking the larger side of each asymmetric error would widen a bin's error much."""
    extra = np.zeros(len(covariance))
    for label in used:
        sizes = np.abs(column.errors[label])
        extra += sizes.max(axis=0) ** 2 - sizes.mean(axis=0) ** 2
    growth = np.sqrt(1 + extra / covariance.diagonal()) - 1
    if growth.max() > _ERROR_TOLERANCE:
        warnings.warn(
            "Asymmetric errors count with the mean of their two sizes. With the larger one, the "
            f"error of bin {column.kept[growth.argmax()] + 1} would be {growth.max():.0%} larger.",
            InputWarning,
            stacklevel=4,
        )
