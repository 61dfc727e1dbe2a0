"""The covariance from a table's errors and matrices. Each error counts exactly once."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from pyhf_eft.exceptions import InputError, InputWarning, unknown
from pyhf_eft.importers.from_hepdata.columns import Column, symmetrised
from pyhf_eft.polynomial import Array
from pyhf_eft.workspace.covariance import MAX_DIAGONAL_ERROR
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.schema import located

#: The label that stands for all of a table's errors.
TOTAL = "total"
#: Errors agree if they differ by less than this share, which rounding and asymmetry explain.
_AGREE = 0.1
#: A covariance whose errors are off by this factor is of something else, or in other units.
_FOREIGN = 2.0

#: Not every "stat": that of a calibration, as in "JES Statistical1", moves all bins together.
_INDEPENDENT = re.compile(
    r"^(syst?[\W_]*)?((mc|data|bkg|background)[\W_]*)?stat(s|istics?|istical)?(?![a-z])|uncor", re.I
)
#: Labels that name no source, so that they are sums over many.
_LUMP = re.compile(
    r"(syst?|systematics?|exp|error|unc|uncertainty)\W*(unc\w*|err\w*|\d+)?\W*", re.I
)
_SUM = re.compile(r"(?<![a-z])tot(al)?(?![a-z])|stat.*(\+|plus).*sys", re.I)


@dataclass(frozen=True)
class Matrix:
    """A covariance or correlation, and the errors that the user says it stands for."""

    source: str
    values: Array
    #: "covariance", "correlation", or "breakdown" for the covariance that one gives.
    kind: str
    label: str | None


def build_covariance(
    column: Column, matrices: Sequence[Matrix], patterns: Mapping[str, Sequence[str]]
) -> tuple[Array, list[str]]:
    """The covariance, and clauses that say how it was made.

    ``patterns`` has the labels that the user calls "correlated", "uncorrelated" and "ignored".
    """
    shifts = {label: symmetrised(pair) for label, pair in column.errors.items()}
    roles = _roles(list(shifts), patterns)
    left = {label: shift for label, shift in shifts.items() if roles.get(label) != "ignored"}
    claimed: dict[str | None, list[Matrix]] = {}
    for matrix in matrices:
        claimed.setdefault(matrix.label, []).append(matrix)
    if len(claimed) > 1 and claimed.keys() & {None, TOTAL}:
        raise InputError("with several matrices, say which error each stands for, as stat=FILE")
    covariance, clauses = np.zeros((len(column.values),) * 2), []
    used: list[str] = []
    for label, group in claimed.items():
        with located(listing((matrix.source for matrix in group), " + ")):
            errors = {name: left.pop(name) for name in _covered(label, left, roles)}
            covariance += _from_matrices(group, errors, column)
        if group[0].kind == "correlation":
            used += errors
        kind = " and ".join(dict.fromkeys(matrix.kind for matrix in group))
        clauses.append(f"{kind} table for {', '.join(errors) or 'all errors'}")
    if not (matrices or left):
        raise InputError("the column has no errors; give its --covariance (covariance=)")
    roles |= _assumed({k: v for k, v in left.items() if k not in roles}, shifts)
    for label, shift in left.items():
        covariance += np.outer(shift, shift) if roles[label] == "correlated" else np.diag(shift**2)
    for role in patterns:
        if labels := [label for label in shifts if roles.get(label) == role]:
            clauses.append(f"{role}: {', '.join(labels)}")
    if covariance.diagonal().min() <= 0:
        raise InputError(f"bin {column.kept[covariance.diagonal().argmin()] + 1} has no error")
    _warn_of_asymmetry(column, [*used, *left], covariance)
    return covariance, clauses


def _matching(pattern: str, labels: Sequence[str]) -> list[str]:
    found = [pattern] if pattern in labels else [x for x in labels if fnmatchcase(x, pattern)]
    if not found:
        raise InputError(unknown("error label", pattern, labels))
    return found


def _roles(labels: Sequence[str], patterns: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """A label that is spelled out wins over a pattern."""
    spelled: dict[str, set[str]] = {}
    matched: dict[str, set[str]] = {}
    for role, texts in patterns.items():
        for text in texts:
            for label in _matching(text, labels):
                (spelled if label == text else matched).setdefault(label, set()).add(role)
    roles = matched | spelled
    for label, found in roles.items():
        if len(found) > 1:
            raise InputError(f"the error {label!r} is called {' and '.join(sorted(found))}")
    return {label: min(found) for label, found in roles.items()}


def _covered(label: str | None, left: Mapping[str, Array], roles: Mapping[str, str]) -> list[str]:
    """The errors that a matrix stands for: by default, all that the user gave no other role."""
    if label is None or (label == TOTAL and TOTAL not in left):
        return [name for name in left if name not in roles]
    found = _matching(label, list(left))
    if clash := [name for name in found if name in roles]:
        raise InputError(f"it stands for {clash[0]!r}, which is called {roles[clash[0]]} too")
    return found


def _from_matrices(group: Sequence[Matrix], errors: Mapping[str, Array], column: Column) -> Array:
    first = group[0]
    # A total that is listed beside its parts is not added to them.
    totals = [name for name in errors if name.casefold() in ("total", "tot")]
    parts = totals[:1] or list(errors)
    widths = np.sqrt(sum((errors[name] ** 2 for name in parts), np.zeros(len(column.values))))
    if not any(matrix.kind == "correlation" for matrix in group):
        covariance = np.sum([matrix.values for matrix in group], axis=0)
        _check_covariance(group, np.sqrt(covariance.diagonal()), widths, errors)
        return covariance
    if len(group) > 1:
        raise InputError("say which error each of these stands for, as stat=FILE")
    if not errors:
        raise InputError("a correlation needs errors, and the column has none for it")
    if first.label is None and len(errors) > 1:
        raise InputError(
            f"cannot tell which of the errors {listing(errors)} this correlates; say "
            f"--correlation {next(iter(errors))}=FILE for one, or {TOTAL}=FILE for their sum"
        )
    if len(parts) > 1:
        _refuse_sums(parts)
    unit = _unit_diagonal(first.values)
    if unit is None:
        raise InputError(
            "the diagonal of a correlation must be 1, or 100 in per cent; if this is a covariance, "
            "say --covariance"
        )
    return first.values / unit * np.outer(widths, widths)


def _unit_diagonal(matrix: Array) -> float | None:
    units = (
        u for u in (1.0, 100.0) if np.abs(matrix.diagonal() / u - 1).max() < MAX_DIAGONAL_ERROR
    )
    return next(units, None)


def _check_covariance(
    group: Sequence[Matrix], found: Array, widths: Array, errors: Mapping[str, Array]
) -> None:
    """Compare its diagonal with the errors that it replaces. A stated label makes it a warning."""
    stated, option = group[0].label is not None, f"--{group[0].kind}"
    if widths.any() and np.allclose(found, widths, rtol=_AGREE, atol=0):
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
            if np.allclose(found, np.abs(shift), rtol=_AGREE, atol=0):
                raise InputError(
                    f"its diagonal is the error {name!r} alone; say {option} {name}=FILE to "
                    f"add the others, or {TOTAL}=FILE to leave them out"
                )
        if not 1 / _FOREIGN < np.median(ratios) < _FOREIGN:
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


def _refuse_sums(labels: Sequence[str]) -> None:
    for label in labels:
        if _SUM.search(label):
            raise InputError(
                f"the error {label!r} may be the sum of others, which would then count twice; "
                "leave out one or the others with --ignore LABEL (ignore=)"
            )


def _assumed(errors: Mapping[str, Array], every: Mapping[str, Array]) -> dict[str, str]:
    """The roles that labels and signs make plain: a signed breakdown lists single sources."""
    if len(every) > 1:
        _refuse_sums(list(errors))
    if all(len(shift) == 1 for shift in errors.values()):
        return dict.fromkeys(errors, "uncorrelated")
    independent = [k for k in errors if _INDEPENDENT.search(k) and "sys" not in k.lower()[1:]]
    sources = [label for label in errors if label not in independent]
    signed = any((shift < 0).any() for shift in every.values())
    unclear = [k for k in sources if not signed or _LUMP.fullmatch(k) or _SUM.search(k)]
    if unclear:
        raise InputError(
            f"the table does not say how the errors {listing(map(repr, unclear))} are correlated "
            "between bins; give a --covariance, --correlation or --breakdown table, or say "
            "--correlated LABEL or --uncorrelated LABEL"
        )
    parts = []
    if independent:
        parts.append(f"{listing(map(repr, independent))} as independent in each bin")
    if sources:
        parts.append(f"each of {listing(map(repr, sources))} as fully correlated between bins")
    warnings.warn(
        f"Without a matrix, the covariance takes {', and '.join(parts)}. Unfolding correlates "
        "statistical errors too. To confirm or change this, say --uncorrelated, --correlated or "
        "--correlation.",
        InputWarning,
        stacklevel=4,
    )
    return dict.fromkeys(independent, "uncorrelated") | dict.fromkeys(sources, "correlated")


def _warn_of_asymmetry(column: Column, used: Sequence[str], covariance: Array) -> None:
    extra = np.zeros(len(covariance))
    for label in used:
        sizes = np.abs(column.errors[label])
        extra += sizes.max(axis=0) ** 2 - sizes.mean(axis=0) ** 2
    growth = np.sqrt(1 + extra / covariance.diagonal()) - 1
    if growth.max() > _AGREE:
        warnings.warn(
            "Asymmetric errors count with the mean of their two sizes. With the larger one, the "
            f"error of bin {column.kept[growth.argmax()] + 1} would be {growth.max():.0%} larger.",
            InputWarning,
            stacklevel=4,
        )
