"""Derive the terms from samples simulated at benchmark points, by least squares."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyhf_eft.builders import process_names
from pyhf_eft.builders.layouts import read_benchmarks
from pyhf_eft.exceptions import InputError, InputWarning
from pyhf_eft.polynomial import (
    MAX_DEGREE,
    Array,
    Monomial,
    format_monomial,
    parse_monomial,
)
from pyhf_eft.results import tables
from pyhf_eft.subspace import column_span, unit_columns
from pyhf_eft.workspace.names import listing, name_warnings
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.schema import check_ours, located

#: The quadratic terms of 98 coefficients; it bounds the memory and time of the fit.
MAX_UNKNOWNS = 5000
#: A term is determined if less than this share of it lies outside what the points span.
_OUTSIDE_SPAN = 1e-9
#: The digits of a bin's largest yield that a least-squares fit in doubles gets right.
_DIGITS = 12
#: The largest value of a monomial whose square, summed over the points, stays finite.
_LARGEST = 1e100


@dataclass(frozen=True, repr=False)
class DerivedTerms:
    """The SM yield and the terms, in events, and how well they fit; :func:`derive` returns one.

    Args:
        sm: The fitted SM yield in each bin.
        terms: The values of each monomial.
        undetermined: The terms that the points cannot determine. They are not in ``terms``.
        residuals: For each benchmark, its yields less the fitted ones.
        dof: Benchmarks less determined combinations. At 0 the residuals vanish and prove nothing.
        chi2: For each bin; None without errors.

    Example:
        >>> samples = [{"name": "sm", "yields": [8]}, {"name": "lin_cW", "yields": [2]}]
        >>> result = derive(samples, degree=1)
        >>> result.sm, result.to_terms("relative")
        ((8.0,), {'units': 'relative', 'terms': {'cW': [0.25]}})
    """

    sm: tuple[float, ...]
    terms: dict[str, tuple[float, ...]]
    undetermined: tuple[str, ...]
    residuals: dict[str, tuple[float, ...]]
    dof: int
    chi2: tuple[float, ...] | None

    def to_terms(self, units: str = "events") -> dict[str, Any]:
        """The terms as a terms file. The class has an example.

        Args:
            units: ``"events"``, or ``"relative"`` to the fitted SM yield.

        Returns:
            A dict for :func:`attach` or ``pyhf_eft.save``.
        """
        if units == "events":
            return {"units": units, "terms": {name: list(v) for name, v in self.terms.items()}}
        if units != "relative":
            raise InputError(f"the units must be 'relative' or 'events', not {units!r}")
        sm, table = np.array(self.sm), np.array(list(self.terms.values()))
        empty = np.flatnonzero((sm == 0) & table.any(axis=0))
        if empty.size:
            raise InputError(
                f"bin {empty[0]} has terms but no SM yield, so they must stay in events"
            )
        ratios = (table / np.where(sm == 0, np.inf, sm)).tolist()
        return {"units": units, "terms": dict(zip(self.terms, ratios, strict=True))}

    def __repr__(self) -> str:
        rows = [
            [name, tables.number(max(map(abs, values)))] for name, values in self.residuals.items()
        ]
        title = f"Derived {listing(self.terms)} with {self.dof} degrees of freedom in each bin"
        if self.chi2 and self.dof:
            title += f"; largest χ² {max(self.chi2):.3g}"
        if self.undetermined:
            title += f"; undetermined: {listing(self.undetermined)}"
        return tables.Table(title, ["benchmark", "largest residual"], rows).text()


def derive(benchmarks: files.Source, *, degree: int = 2) -> DerivedTerms:
    """Fit the SM yield and the terms to samples simulated at benchmark points.

    Args:
        benchmarks: A list of ``{"point": {name: value}, "yields": [...]}``, a file with one, or a
            table. ``"errors"`` weight the fit if every benchmark has them. ``"only": [monomials]``
            marks a sample that holds just those terms. In place of ``"point"``, a ``"name"`` from
            CMS's AnalyticAnomalousCoupling works: ``sm``, ``lin_X``, ``quad_X``,
            ``sm_lin_quad_X``, ``lin_mixed_X_Y``, ``quad_mixed_X_Y`` or ``sm_lin_quad_mixed_X_Y``.
        degree: The highest degree to fit.

    Returns:
        The terms and residuals. A warning names the terms that the points cannot determine.

    Example:
        >>> derive([
        ...     {"name": "sm", "yields": [10.0]},
        ...     {"name": "sm_lin_quad_cW", "yields": [15.0]},
        ...     {"name": "quad_cW", "yields": [3.0]},
        ... ]).terms
        {'cW': (2.0,), 'cW*cW': (3.0,)}
    """
    document = read_benchmarks(benchmarks)
    with located(files.label(benchmarks, "benchmarks")):
        check_ours(document, "benchmarks")
        yields = _columns(document, "yields")
        errors = _columns(document, "errors") if any("errors" in b for b in document) else None
        monomials, design = _design(document, degree)
        with np.errstate(over="ignore", invalid="ignore"):
            lengths = np.linalg.norm(design, axis=0)
            weights = np.ones(yields.shape) if errors is None else _weights(errors)
            if not np.isfinite([*lengths, np.linalg.norm([weights, yields * weights])]).all():
                raise InputError(
                    "a point, a yield or an error is too large or small to compute with"
                )
        span = column_span(unit_columns(design).T)
        known = np.sum(span**2, axis=1) > 1 - _OUTSIDE_SPAN
        if not known[0] or known.sum() < 2:
            missing = listing(map(format_monomial, monomials[1:])) if known[0] else "the SM yield"
            raise InputError(f"the points cannot determine {missing}")
    reduced = unit_columns(design) @ span
    fitted = np.array(
        [
            np.linalg.lstsq(reduced * w[:, None], y * w, rcond=None)[0]
            for y, w in zip(yields.T, weights.T, strict=True)
        ]
    ).T
    largest = np.abs(yields).max(axis=0)
    residuals = _clean(yields - reduced @ fitted, largest)
    values = _clean(span @ fitted, largest)[known] / lengths[known, None]
    rounded = [tuple(float(f"{x:.{_DIGITS}g}") for x in row) for row in values]
    names = np.array([format_monomial(monomial) for monomial in monomials])
    for message in name_warnings(names[1:].tolist()):
        warnings.warn(message, InputWarning, stacklevel=2)
    if not known.all():
        warnings.warn(
            f"The points cannot determine {listing(names[~known])}. These terms are left out, "
            "so results that depend on them are wrong; add benchmark points to get them.",
            InputWarning,
            stacklevel=2,
        )
    labels = (
        f"{i}: {b.get('name') or tables.assignments(b['point']) or 'SM'}"
        for i, b in enumerate(document)
    )
    return DerivedTerms(
        sm=rounded[0],
        terms=dict(zip(names[known][1:].tolist(), rounded[1:], strict=True)),
        undetermined=tuple(names[~known].tolist()),
        residuals=dict(zip(labels, map(tuple, residuals.tolist()), strict=True)),
        dof=len(design) - span.shape[1],
        chi2=None if errors is None else tuple(np.sum((residuals * weights) ** 2, axis=0).tolist()),
    )


def _clean(values: Array, largest: Array) -> Array:
    """Set rounding noise to 0, so that an empty bin stays empty."""
    return np.where(np.abs(values) < 10.0**-_DIGITS * largest, 0.0, values)


def _weights(errors: Array) -> Array:
    """An error of 0, from a bin without simulated events, counts as the bin's least other one."""
    least = np.where(errors > 0, errors, np.inf).min(axis=0)
    return 1 / np.where(errors > 0, errors, np.where(np.isfinite(least), least, 1.0))


def _columns(document: Sequence[Mapping[str, Any]], key: str) -> Array:
    bins = len(document[0]["yields"])
    for index, benchmark in enumerate(document):
        if len(benchmark.get(key, ())) != bins:
            raise InputError(
                f"/{index}/{key}: {len(benchmark.get(key, ()))} values for {bins} bins"
            )
    return np.array([benchmark[key] for benchmark in document], dtype=float)


def _design(document: Sequence[Mapping[str, Any]], degree: int) -> tuple[list[Monomial], Array]:
    """All monomials, the constant first, and their values in each benchmark."""
    if degree not in range(1, MAX_DEGREE + 1):
        raise InputError(f"the degree must be whole, between 1 and {MAX_DEGREE}, not {degree!r}")
    degree = int(degree)
    singles = process_names.single_coefficients(
        b.get("name", "") for b in document if "point" not in b
    )
    singles.update(name for benchmark in document for name in benchmark.get("point", ()))
    rows = []
    for index, benchmark in enumerate(document):
        with located(f"/{index}"):
            point, only = _meaning(benchmark, singles)
            for name in point:
                if parse_monomial(name) != (name,):
                    raise InputError(f"{name!r} is not the name of one coefficient")
            if only and any(len(m) > degree or not set(m) <= set(point) for m in only):
                raise InputError("'only' names a term that is above the degree or not in 'point'")
        rows.append((point, only))
    names = sorted({name for point, _ in rows for name in point})
    if math.comb(len(names) + degree, degree) > MAX_UNKNOWNS:
        raise InputError(
            f"{len(names)} names at degree {degree} exceed the limit of {MAX_UNKNOWNS} terms"
        )
    monomials = [
        m for n in range(degree + 1) for m in itertools.combinations_with_replacement(names, n)
    ]
    design = np.array(
        [
            [
                math.prod(float(point.get(n, 0)) for n in m) if only is None or m in only else 0.0
                for m in monomials
            ]
            for point, only in rows
        ]
    )
    if not np.all(np.abs(design) < _LARGEST):
        raise InputError("the values of the coefficients are too large")
    return monomials, design


def _meaning(
    benchmark: Mapping[str, Any], singles: set[str]
) -> tuple[dict[str, float], list[Monomial] | None]:
    """A benchmark's point, and the terms that it is limited to."""
    if "point" in benchmark:
        only = benchmark.get("only")
        return benchmark["point"], only and [parse_monomial(text) for text in only]
    if "only" in benchmark:
        raise InputError("a benchmark needs a 'point' to go with 'only'")
    return process_names.meaning(benchmark.get("name", ""), singles)
