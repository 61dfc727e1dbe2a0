"""Derive the terms from samples simulated at benchmark points, by least squares."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pyhf_eft.builders import process_names
from pyhf_eft.builders.benchmark_tables import read_benchmarks
from pyhf_eft.exceptions import InputError, InputWarning
from pyhf_eft.polynomial import (
    MAX_DEGREE,
    Array,
    Monomial,
    format_monomial,
    parse_monomial,
)
from pyhf_eft.results import tables
from pyhf_eft.results.base import counted
from pyhf_eft.subspace import column_span, unit_columns
from pyhf_eft.workspace.names import listing, name_warnings
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.schema import check_ours, located

#: The most terms that are fitted, which bounds the memory and time of the fit. It admits all terms
#: of 98 coefficients up to second order.
_MAX_FITTED_TERMS = 5000
#: A term is determined if less than this share of it lies outside the row space of the design
#: matrix. The share of a determined term would be 0 but for rounding.
_MAX_SHARE_OUTSIDE_SPAN = 1e-9
#: The digits of a bin's largest yield that a least-squares fit in double precision gets right. The
#: terms are rounded to this number of digits, and smaller values become 0.
_RELIABLE_DIGITS = 12
#: The largest accepted value of a monomial at a benchmark point. Its square, summed over the
#: points, stays far below the largest double.
_MAX_MONOMIAL_VALUE = 1e100
#: A fit misses the benchmarks if a residual is above this share of the bin's largest yield, and if
#: noise would give so large a χ² in any bin with less than this probability.
_MAX_MISFIT = 0.01
_MIN_FIT_PVALUE = 1e-4


@dataclass(frozen=True, repr=False)
class DerivedTerms:
    """The SM yield and the terms, in events, and how well they fit; :func:`derive` returns one.

    Args:
        sm: The fitted SM yield in each bin.
        terms: The values of each monomial.
        undetermined: The terms that the points cannot determine. They are not in ``terms``.
        residuals: For each benchmark, its yields minus the fitted ones.
        dof: The number of benchmarks minus the number of combinations of terms that they
            determine. If it is 0, the residuals vanish and say nothing about the fit.
        chi2: The χ² of the fit in each bin, or None if the benchmarks have no errors.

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
            units: ``"events"``, which come with the fitted SM yield, or ``"relative"`` to it.

        Returns:
            A dict for :func:`attach` or ``pyhf_eft.save``.
        """
        if units == "events":
            terms = {name: list(values) for name, values in self.terms.items()}
            return {"units": units, "sm": list(self.sm), "terms": terms}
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
        degrees = counted(self.dof, "degree", "degrees")
        title = f"Derived {listing(self.terms)} with {degrees} of freedom in each bin"
        if self.chi2 and self.dof:
            title += f"; largest χ² {max(self.chi2):.3g}"
        if self.undetermined:
            title += f"; undetermined: {listing(self.undetermined)}"
        return tables.Table(title, ["benchmark", "largest residual"], rows).text()


def derive(
    benchmarks: files.Source, *, degree: int = 2, partial: bool = False, approximate: bool = False
) -> DerivedTerms:
    """Fit the SM yield and the terms to samples simulated at benchmark points.

    Args:
        benchmarks: A list of ``{"point": {name: value}, "yields": [...]}``, a file with one, or a
            table. ``"errors"`` weight the fit if every benchmark has them. ``"only": [monomials]``
            marks a sample that holds just those terms. In place of ``"point"``, a ``"name"`` from
            CMS's AnalyticAnomalousCoupling works: ``sm``, ``lin_X``, ``quad_X``,
            ``sm_lin_quad_X``, ``lin_mixed_X_Y``, ``quad_mixed_X_Y`` or ``sm_lin_quad_mixed_X_Y``.
        degree: The highest degree to fit.
        partial: Whether to leave out the terms that the points cannot determine. A result that
            depends on such a term is wrong, so by default they are an error.
        approximate: Whether to accept a polynomial that misses the benchmarks by more than their
            errors explain.

    Returns:
        The terms and residuals.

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
        yields = _per_bin_values(document, "yields")
        errors = (
            _per_bin_values(document, "errors") if any("errors" in b for b in document) else None
        )
        monomials, design = _design_matrix(document, degree)
        with np.errstate(over="ignore", invalid="ignore"):
            lengths = np.linalg.norm(design, axis=0)
            weights = np.ones(yields.shape) if errors is None else _weights(errors)
            if not np.isfinite([*lengths, np.linalg.norm([weights, yields * weights])]).all():
                raise InputError(
                    "a point, a yield or an error is too large or small to compute with"
                )
        span = column_span(unit_columns(design).T)
        determined = np.sum(span**2, axis=1) > 1 - _MAX_SHARE_OUTSIDE_SPAN
        if not determined[0] or determined.sum() < 2:
            missing = (
                listing(map(format_monomial, monomials[1:])) if determined[0] else "the SM yield"
            )
            raise InputError(f"the points cannot determine {missing}")
        names = np.array([format_monomial(monomial) for monomial in monomials])
        if not (partial or determined.all()):
            raise InputError(
                f"the points cannot determine {listing(names[~determined])}. Add benchmark points, "
                "or give --partial (partial=True) if no result will depend on these terms"
            )
    reduced = unit_columns(design) @ span
    fitted = np.array(
        [
            np.linalg.lstsq(reduced * w[:, None], y * w, rcond=None)[0]
            for y, w in zip(yields.T, weights.T, strict=True)
        ]
    ).T
    largest = np.abs(yields).max(axis=0)
    residuals = _without_rounding_noise(yields - reduced @ fitted, largest)
    dof = len(design) - span.shape[1]
    chi2 = None if errors is None else np.sum((residuals * weights) ** 2, axis=0)
    if dof and not approximate and (cause := _misfit(yields, residuals, chi2, dof)):
        raise InputError(
            f"{files.label(benchmarks, 'benchmarks')}: a polynomial of degree {degree} misses the "
            f"benchmarks {cause}. Check their points, or say --degree {degree + 1} or more. To "
            "accept the fit as it is, say --approximate (degree= or approximate=True)"
        )
    values = _without_rounding_noise(span @ fitted, largest)[determined] / lengths[determined, None]
    rounded = [tuple(float(f"{x:.{_RELIABLE_DIGITS}g}") for x in row) for row in values]
    for message in name_warnings(names[1:].tolist()):
        warnings.warn(message, InputWarning, stacklevel=2)
    labels = (
        f"{i}: {b.get('name') or tables.assignments(b['point']) or 'SM'}"
        for i, b in enumerate(document)
    )
    return DerivedTerms(
        sm=rounded[0],
        terms=dict(zip(names[determined][1:].tolist(), rounded[1:], strict=True)),
        undetermined=tuple(names[~determined].tolist()),
        residuals=dict(zip(labels, map(tuple, residuals.tolist()), strict=True)),
        dof=dof,
        chi2=None if chi2 is None else tuple(chi2.tolist()),
    )


def _misfit(yields: Array, residuals: Array, chi2: Array | None, dof: int) -> str | None:
    """How the fit misses the benchmarks, if that is neither noise nor too little to matter."""
    if chi2 is None:
        # Without errors, only the sum over the bins can be taken to have little noise.
        yields, residuals = yields.sum(axis=1, keepdims=True), residuals.sum(axis=1, keepdims=True)
    largest = np.abs(yields).max(axis=0)
    shares = np.abs(residuals).max(axis=0) / np.where(largest > 0, largest, np.inf)
    if chi2 is None:
        return f"by {shares[0]:.1%} of the largest total" if shares[0] > _MAX_MISFIT else None
    is_missed = (shares > _MAX_MISFIT) & (special.chdtrc(dof, chi2) < _MIN_FIT_PVALUE / len(chi2))
    if not is_missed.any():
        return None
    worst = int(np.argmax(chi2 * is_missed))
    degrees = counted(dof, "degree", "degrees")
    return f"with χ² = {chi2[worst]:.0f} for {degrees} of freedom in bin {worst}"


def _without_rounding_noise(values: Array, largest: Array) -> Array:
    """Set rounding noise to 0, so that an empty bin stays empty."""
    return np.where(np.abs(values) < 10.0**-_RELIABLE_DIGITS * largest, 0.0, values)


def _weights(errors: Array) -> Array:
    """The least-squares weights, 1 / error.

    An error of 0 comes from a benchmark without simulated events in a bin. It is replaced by the
    smallest positive error in that bin, or by 1 if there is none.
    """
    least = np.where(errors > 0, errors, np.inf).min(axis=0)
    return 1 / np.where(errors > 0, errors, np.where(np.isfinite(least), least, 1.0))


def _per_bin_values(document: Sequence[Mapping[str, Any]], key: str) -> Array:
    """The benchmarks' ``yields`` or ``errors``, as an array with a row for each benchmark."""
    bins = len(document[0]["yields"])
    for index, benchmark in enumerate(document):
        if len(benchmark.get(key, ())) != bins:
            raise InputError(
                f"/{index}/{key}: {len(benchmark.get(key, ()))} values for {bins} bins"
            )
    return np.array([benchmark[key] for benchmark in document], dtype=float)


def _design_matrix(
    document: Sequence[Mapping[str, Any]], degree: int
) -> tuple[list[Monomial], Array]:
    """All monomials up to ``degree``, the constant first, and their values at each benchmark."""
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
            point, only = _point_and_terms(benchmark, singles)
            for name in point:
                if parse_monomial(name) != (name,):
                    raise InputError(f"{name!r} is not the name of one coefficient")
            if only and any(len(m) > degree or not set(m) <= set(point) for m in only):
                raise InputError("'only' names a term that is above the degree or not in 'point'")
        rows.append((point, only))
    names = sorted({name for point, _ in rows for name in point})
    if math.comb(len(names) + degree, degree) > _MAX_FITTED_TERMS:
        raise InputError(
            f"{len(names)} names at degree {degree} exceed the limit of {_MAX_FITTED_TERMS} terms"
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
    if not np.all(np.abs(design) < _MAX_MONOMIAL_VALUE):
        raise InputError("the values of the coefficients are too large")
    return monomials, design


def _point_and_terms(
    benchmark: Mapping[str, Any], singles: set[str]
) -> tuple[dict[str, float], list[Monomial] | None]:
    """A benchmark's point, and the only terms that its sample holds, or None if it holds all."""
    if "point" in benchmark:
        only = benchmark.get("only")
        return benchmark["point"], only and [parse_monomial(text) for text in only]
    if "only" in benchmark:
        raise InputError("a benchmark needs a 'point' to go with 'only'")
    return process_names.meaning(benchmark.get("name", ""), singles)
