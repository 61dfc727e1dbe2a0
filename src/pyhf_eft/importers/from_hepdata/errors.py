"""Build the covariance from a table's errors and matrices, counting each error exactly once."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from pyhf_eft.exceptions import InputError, InputWarning
from pyhf_eft.importers.from_hepdata import sources
from pyhf_eft.importers.from_hepdata.bins import AS_STATED, BY_LABEL
from pyhf_eft.importers.from_hepdata.columns import Column
from pyhf_eft.importers.from_hepdata.replacement import TOTAL, replace_errors
from pyhf_eft.importers.from_hepdata.sources import Source, Stated
from pyhf_eft.importers.from_hepdata.tables import Breakdown, Matrix, Shifts
from pyhf_eft.polynomial import Array
from pyhf_eft.remarks import LOG
from pyhf_eft.workspace.covariance import within_rounding
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.rounding import NEARLY_NULL_EIGENVALUE
from pyhf_eft.workspace.storage.schema import located


def build_covariance(
    column: Column,
    tables: Mapping[str | None, Sequence[Matrix | Breakdown]],
    patterns: Mapping[str, Sequence[str]],
    sm: Array,
) -> tuple[Array, list[str]]:
    """The covariance, and clauses that say how it was made.

    ``tables`` are listed by the label of the errors that they stand for. ``patterns`` has the
    labels that the user calls "correlated", "uncorrelated" and "ignored".
    """
    if len(tables) > 1 and tables.keys() & {None, TOTAL}:
        raise InputError("with several matrices, say which error each stands for, as stat=FILE")
    breakdowns = [one for group in tables.values() for one in group if isinstance(one, Breakdown)]
    listed = [label for one in breakdowns for label in one.readings[0]]
    stated, bins = Stated([*column.errors, *listed], patterns), len(column.values)
    remaining, covariance, steps = dict(column.errors), *np.zeros((2, bins, bins))
    found: list[Source] = []
    pairs: list[Array] = []
    clauses: list[str] = []
    left_over = {}
    for label, group in tables.items():
        with located(listing((one.source for one in group), " + ")):
            errors = {name: remaining.pop(name) for name in _replaced(label, remaining, stated)}
            part = replace_errors(label, group, errors, stated, bins)
        covariance += part.covariance + np.diag(part.left_over**2)
        steps += part.steps
        found += part.sources
        clauses += _table_clauses(group, errors)
        if isinstance(group[0], Matrix) and group[0].is_correlation:
            pairs += errors.values()
        if part.left_over.any():
            left_over[label] = part.left_over
    if not (tables or remaining):
        raise InputError("the column has no errors; give its --covariance (covariance=)")
    # A sum may hold errors that a matrix has replaced, so it is looked for among all of them.
    sums = sources.sums_among(column.errors, stated) if remaining.keys() - stated.named else []
    found += sources.sources_of(remaining, stated, sums, listed=False)
    provisional = covariance + sources.covariance_of(found, bins)
    if provisional.diagonal().min() <= 0:
        raise InputError(f"bin {column.kept[provisional.diagonal().argmin()] + 1} has no error")
    precision = _precision(provisional)
    for label, widths in left_over.items():
        _settle_missing_bins(tables[label], column, widths, precision)
    found = sources.settled(found, stated, precision)
    covariance += sources.covariance_of(found, bins)
    pairs += [one.pair for one in found if one.role != "ignored"]
    _warn_of_asymmetry(column, pairs, covariance)
    return within_rounding(covariance, steps, [column.values, sm]), clauses + _role_clauses(found)


def _replaced(label: str | None, left: Shifts, stated: Stated) -> list[str]:
    """The errors that a table stands for: by default, all that the user gave no other role."""
    if label is None or (label == TOTAL and TOTAL not in left):
        return [name for name in left if name not in stated.roles]
    found = [x for x in sources.matching(label, list(left)) if stated.roles.get(x) != "ignored"]
    if clash := [name for name in found if name in stated.roles]:
        raise InputError(
            f"it stands for {clash[0]!r}, which is called {stated.roles[clash[0]]} too"
        )
    return found


def _table_clauses(group: Sequence[Matrix | Breakdown], errors: Shifts) -> Iterator[str]:
    kinds = dict.fromkeys(
        "breakdown"
        if isinstance(one, Breakdown)
        else ("covariance", "correlation")[one.is_correlation]
        for one in group
    )
    yield f"{' and '.join(kinds)} table for {', '.join(errors) or 'all errors'}"
    for method in dict.fromkeys(one.matched for one in group if one.matched != BY_LABEL):
        yield f"bins matched {method}"


def _role_clauses(found: Sequence[Source]) -> list[str]:
    """One clause of the description for each role, such as "correlated: jes, lumi"."""
    return [
        f"{role}: {', '.join(labels)}"
        for role in ("correlated", "uncorrelated", "ignored")
        if (labels := [one.label for one in found if one.role == role])
    ]


def _precision(covariance: Array) -> Array:
    """The inverse of a covariance, without the directions in which it is nearly singular."""
    scale = np.outer(*2 * [np.sqrt(covariance.diagonal())])
    values, vectors = np.linalg.eigh(covariance / scale)
    kept = values > NEARLY_NULL_EIGENVALUE
    return vectors[:, kept] / values[kept] @ vectors[:, kept].T / scale


def _settle_missing_bins(
    group: Sequence[Matrix | Breakdown], column: Column, widths: Array, precision: Array
) -> None:
    """Refuse matrices that lack some bins, if their correlation could change the result."""
    labels, (first, *_) = column.labels, (one for one in group if isinstance(one, Matrix))
    lacking = ", ".join(labels[column.kept[position]] for position in np.flatnonzero(widths))
    cause = f"the bins {lacking} are not in {listing(one.source for one in group)}"
    effect = sources.independent_effect(widths, precision)
    if first.matched != AS_STATED and effect > sources.MAX_OPEN_EFFECT:
        raise InputError(
            f"{cause}. To take their errors as independent of all other bins, say "
            f"{first.matching_flag}. A fit can then leave them out with --drop-bins"
        )
    LOG.info(f"Since {cause}, their errors count as independent.")


def _warn_of_asymmetry(column: Column, pairs: Sequence[Array], covariance: Array) -> None:
    """Warn if taking the larger side of each asymmetric error would widen a bin's error much."""
    extra = sum(np.abs(pair).max(axis=0) ** 2 - sources.sizes_of(pair) ** 2 for pair in pairs)
    growth = np.sqrt(1 + extra / covariance.diagonal()) - 1
    if growth.max() > sources.ERROR_TOLERANCE:
        warnings.warn(
            "Asymmetric errors count with the mean of their two sizes. With the larger one, the "
            f"error of bin {column.kept[growth.argmax()] + 1} would be {growth.max():.0%} larger.",
            InputWarning,
            stacklevel=4,
        )
