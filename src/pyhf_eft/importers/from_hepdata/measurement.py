"""Combine a HEPData table and a prediction into a Gaussian measurement."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from pyhf_eft.builders.editing import as_names
from pyhf_eft.exceptions import InputError, InputWarning
from pyhf_eft.importers.from_hepdata.breakdowns import read_breakdown
from pyhf_eft.importers.from_hepdata.columns import Column, read_columns
from pyhf_eft.importers.from_hepdata.errors import Matrix, build_covariance
from pyhf_eft.importers.from_hepdata.matrices import read_matrix
from pyhf_eft.importers.from_hepdata.prediction import read_prediction
from pyhf_eft.polynomial import Array
from pyhf_eft.remarks import LOG
from pyhf_eft.workspace.gaussian import GaussianMeasurement
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.schema import located

#: A table, ``(label, table)``, or a list of those.
Matrices: TypeAlias = "files.Source | None"

#: A warning is given if the median distance of the data from the SM exceeds this number of standard
#: deviations. So large a deviation in most bins points to other units, not to new physics.
_MAX_MEDIAN_PULL = 5.0
#: A heading that starts with 1/σ, as that of a normalised spectrum does.
_NORMALISED_HEADING = re.compile(
    r"[\s$(]*(\\[dt]?frac\s*\{1\}\s*\{|1\s*/\s*\(?)[\s$]*(\\?sig|σ)", re.I
)
#: The correlation matrix of a normalised spectrum has an eigenvalue of 0, which rounding leaves
#: below this.
_MAX_NULL_EIGENVALUE = 0.01


def hepdata(
    table: files.Source | Sequence[files.Source],
    prediction: files.Source,
    *,
    covariance: Matrices = None,
    correlation: Matrices = None,
    breakdown: Matrices = None,
    correlated: str | Sequence[str] = (),
    uncorrelated: str | Sequence[str] = (),
    ignore: str | Sequence[str] = (),
    percent: bool | None = None,
    column: str | int | Sequence[str | int] | None = None,
    matrix_column: str | int | None = None,
    matrix_bins: Sequence[int] | None = None,
    units: str | None = None,
) -> GaussianMeasurement:
    """A Gaussian measurement from a HEPData table. An ambiguous table is refused with the remedy.

    Args:
        table: A data file in HEPData's submission format (YAML or JSON), or its content. With
            a list of tables, their bins follow each other.
        prediction: A terms file or table with an ``sm`` entry, in the table's units and order.
        covariance: A table that replaces all errors, ``(label, table)`` for one that replaces the
            errors with that label or pattern, or a list of those, which are summed.
        correlation: Tables of correlations, with a diagonal of 1 or 100, given in the same forms
            as ``covariance``. The label ``"total"`` stands for all errors in quadrature.
        breakdown: Tables with the shift of each bin by each source, given in the same forms as
            ``covariance``.
        correlated: Labels or patterns of errors that are each fully correlated between bins.
        uncorrelated: Labels or patterns of errors that are independent in each bin.
        ignore: Labels or patterns of errors to leave out.
        percent: Whether errors without a % sign are in per cent. By default they are absolute,
            and refused if that looks wrong.
        column: The dependent variable, by name or number from 1; by default the one with errors.
            With a list of columns, their bins follow each other. ``"all"`` takes every column that
            has errors.
        matrix_column: The dependent variable of the matrix tables.
        matrix_bins: For each row of the measurement, the position of its bin in the matrices and
            breakdowns, from 1, or 0 for none. By default their labels decide.
        units: ``"relative"`` or ``"absolute"``, for terms whose file does not say.

    Returns:
        The measurement. Its ``description`` says how the covariance was made.

    Example:
        >>> errors = [{"label": "stat", "symerror": 3}, {"label": "lumi", "symerror": "10%"}]
        >>> values = [{"value": 40, "errors": errors}, {"value": 20, "errors": errors}]
        >>> table = {
        ...     "independent_variables": [],
        ...     "dependent_variables": [{"header": {"name": "SIG"}, "values": values}],
        ... }
        >>> prediction = {"units": "relative", "sm": [38, 21], "terms": {"cW": [0.1, 0.3]}}
        >>> hepdata(table, prediction, uncorrelated="stat", correlated="lumi")["covariance"]
        [[25.0, 8.0], [8.0, 13.0]]
    """
    parts = list(table) if isinstance(table, list | tuple) else [table]
    if not parts:
        raise InputError("give at least one table")
    source = listing(files.label(part, "table") for part in parts)
    wanted: Any = column if isinstance(column, list | tuple) else [column]
    measured, matrices = read_columns(parts, wanted or [None], percent), []
    tables = {"covariance": covariance, "correlation": correlation, "breakdown": breakdown}
    for kind, given in tables.items():
        for label, one in _labelled(given):
            name = files.label(one, f"the {kind}")
            if kind == "breakdown":
                shifts, matched = read_breakdown(one, measured, percent, matrix_bins)
                matrices.append(Matrix(name, kind, label, matched, shifts=shifts))
            else:
                values, matched = read_matrix(one, measured, matrix_column, matrix_bins)
                matrices.append(Matrix(name, kind, label, matched, values))
    spec = read_prediction(prediction, units, measured)
    patterns = {"correlated": correlated, "uncorrelated": uncorrelated, "ignored": ignore}
    with located(source):
        matrix, clauses = build_covariance(
            measured, matrices, {role: as_names(texts) for role, texts in patterns.items()}
        )
    for note in _plausibility_warnings(measured, spec["sm"], matrix):
        warnings.warn(note, InputWarning, stacklevel=2)
    labels = measured.labels
    spec = {
        "description": "; ".join([f"HEPData {' '.join(measured.name.split())}", *clauses]),
        "bins": [labels[row] for row in measured.kept],
        "observed": measured.values,
        "covariance": matrix,
        **spec,
    }
    return GaussianMeasurement(spec, source=source)


def _labelled(given: Any) -> list[tuple[str | None, files.Source]]:
    """A matrix argument as a list of (label, table), with None for a table without a label."""
    if given is None:
        return []
    single = files.is_path(given) or isinstance(given, Mapping | tuple)
    return [
        item if isinstance(item, tuple) and len(item) == 2 else (None, item)
        for item in ([given] if single else given)
    ]


def _plausibility_warnings(measured: Column, sm: Array, covariance: Array) -> list[str]:
    """Warnings about an SM far from the data, and about a normalised spectrum's errors."""
    notes = []
    if empty := [label for row, label in enumerate(measured.labels) if row not in measured.kept]:
        LOG.info(f"These bins have no value, and are left out: {listing(empty)}.")
    errors = np.sqrt(covariance.diagonal())
    distance = np.median(np.abs(measured.values - sm) / errors)
    if distance > _MAX_MEDIAN_PULL:
        notes.append(
            f"The SM prediction is typically {distance:.3g} errors from the data. Check that it "
            "has the table's units and order, and is divided by the bin width if the table is."
        )
    least = np.linalg.eigvalsh(covariance / np.outer(errors, errors))[0]
    if _NORMALISED_HEADING.match(measured.name) and least > _MAX_NULL_EIGENVALUE:
        notes.append(
            "The spectrum looks normalised, but its covariance does not tie the bins to their "
            "sum. Normalise the terms too, and leave out one bin unless the table already does."
        )
    return notes
