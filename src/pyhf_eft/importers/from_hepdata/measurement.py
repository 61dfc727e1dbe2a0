"""Combine a HEPData table and a prediction into a Gaussian measurement."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from pyhf_eft.builders.editing import as_names
from pyhf_eft.builders.headings import Choices
from pyhf_eft.exceptions import InputError, InputWarning
from pyhf_eft.importers.from_hepdata.breakdowns import read_breakdown
from pyhf_eft.importers.from_hepdata.columns import Column, PerCent, read_columns
from pyhf_eft.importers.from_hepdata.errors import build_covariance
from pyhf_eft.importers.from_hepdata.matrices import read_matrix
from pyhf_eft.importers.from_hepdata.prediction import read_prediction
from pyhf_eft.importers.from_hepdata.tables import Breakdown, Matrix
from pyhf_eft.remarks import LOG
from pyhf_eft.workspace.gaussian import GaussianMeasurement
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.schema import located
from pyhf_eft.workspace.whitening import MAX_ROUNDING_SHARE

#: A table, ``(label, table)``, or a list of those.
Matrices: TypeAlias = "files.Source | None"

#: A warning is given if the median distance of the data from the SM exceeds this number of standard
#: deviations. So large a deviation in most bins points to other units, not to new physics.
_MAX_MEDIAN_PULL = 5.0
#: Values count as normalised if their integral is this close to 1, as it is with three digits.
_MAX_NORMALISATION_ERROR = 0.005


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
    percent_in: Sequence[files.Source] = (),
    headings: Mapping[str, str] | None = None,
    skip: str | Sequence[str] = (),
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
        percent: Whether errors without a % sign are in per cent, in every table. By default they
            are absolute, and refused if that looks wrong.
        column: The dependent variable, by name or number from 1; by default the one with errors.
            With a list of columns, their bins follow each other. ``"all"`` takes every column that
            has errors.
        matrix_column: The dependent variable of the matrix tables.
        matrix_bins: For each row of the measurement, the position of its bin in the matrices and
            breakdowns, from 1, or 0 for none. By default their labels decide.
        units: ``"relative"`` or ``"absolute"``, for terms whose file does not say.
        percent_in: The tables and breakdowns whose errors without a % sign are in per cent.
        headings: For a prediction that is a table, as in ``build.attach``.
        skip: For a prediction that is a table, as in ``build.attach``.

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
    given = {"covariance": covariance, "correlation": correlation, "breakdown": breakdown}
    listed = [(kind, *pair) for kind, argument in given.items() for pair in _labelled(argument)]
    per_cent = _per_cent(
        percent, percent_in, [*parts, *(t for k, _, t in listed if k == "breakdown")]
    )
    measured = read_columns(parts, wanted or [None], per_cent)
    tables: dict[str | None, list[Matrix | Breakdown]] = {}
    for kind, label, one in listed:
        tables.setdefault(label, []).append(
            read_breakdown(one, measured, per_cent(one), matrix_bins)
            if kind == "breakdown"
            else read_matrix(one, kind, measured, matrix_column, matrix_bins)
        )
    spec = read_prediction(prediction, units, measured, Choices(headings or {}, as_names(skip)))
    roles = {"correlated": correlated, "uncorrelated": uncorrelated, "ignored": ignore}
    patterns = {role: as_names(texts) for role, texts in roles.items()}
    with located(source):
        matrix, clauses = build_covariance(measured, tables, patterns, spec["sm"])
    labels = measured.labels
    spec = {
        "description": "; ".join([f"HEPData {' '.join(measured.name.split())}", *clauses]),
        "bins": [labels[row] for row in measured.kept],
        "observed": measured.values,
        "covariance": matrix,
        **spec,
    }
    result = GaussianMeasurement(spec, source=source)
    for text in _plausibility_warnings(measured, result):
        warnings.warn(text, InputWarning, stacklevel=2)
    return result


def _per_cent(
    percent: bool | None, named: Sequence[files.Source], tables: Sequence[files.Source]
) -> PerCent:
    """What the user says of the unit of each of the tables."""

    def key(source: files.Source) -> object:
        return os.fspath(source) if isinstance(source, os.PathLike) else source

    keys = [key(one) for one in (named if isinstance(named, list | tuple) else [named])]
    for one in keys:
        if one not in map(key, tables):
            raise InputError(
                f"--percent-in: {files.label(one)} is none of the tables or breakdowns"
            )
    return lambda source: key(source) in keys or percent


def _labelled(given: Any) -> list[tuple[str | None, files.Source]]:
    """A matrix argument as a list of (label, table), with None for a table without a label."""
    if given is None:
        return []
    single = files.is_path(given) or isinstance(given, Mapping | tuple)
    return [
        item if isinstance(item, tuple) and len(item) == 2 else (None, item)
        for item in ([given] if single else given)
    ]


def _plausibility_warnings(measured: Column, result: GaussianMeasurement) -> Iterator[str]:
    """Warnings about an SM far from the data, and about terms that break a normalisation."""
    if empty := [label for row, label in enumerate(measured.labels) if row not in measured.kept]:
        LOG.info(f"These bins have no value, and are left out: {listing(empty)}.")
    sm, errors = np.array(result["sm"]), np.sqrt(result.covariance.diagonal())
    distance = np.median(np.abs(measured.values - sm) / errors)
    if distance > _MAX_MEDIAN_PULL:
        yield (
            f"The SM prediction is typically {distance:.3g} errors from the data. Check that it "
            "has the table's units and order, and is divided by the bin width if the table is."
        )
    if len(sm) < 2 or "divisors" in result or result.model(poi_name=None).whiten.rank < len(sm):
        return  # A measurement with a singular covariance checks its own terms.
    for widths in (np.ones(len(sm)), measured.widths):
        integrals = np.array([measured.values, sm]) @ widths
        if np.abs(integrals - 1).max() < _MAX_NORMALISATION_ERROR and any(
            abs(values @ widths) > MAX_ROUNDING_SHARE * np.abs(values) @ widths
            for values in result.terms.values()
        ):
            yield (
                "The data and the SM both add up to 1, but the terms change that sum. If the "
                "spectrum is normalised, give the terms of the total cross section as a divisor."
            )
            return
