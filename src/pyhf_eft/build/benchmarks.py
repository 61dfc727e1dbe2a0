"""Derive the terms from samples simulated at benchmark points, by least squares."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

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
from pyhf_eft.workspace import files
from pyhf_eft.workspace.schema import check_ours, located

MAX_UNKNOWNS = 5000
_FULL, _MIXED, _SQUARE = "sm_lin_quad_", "sm_lin_quad_mixed_", "quad_"


@dataclass(frozen=True, repr=False)
class DerivedTerms:
    """The SM yield and the terms, in events, and how well they fit the benchmarks."""

    sm: tuple[float, ...]
    terms: dict[str, tuple[float, ...]]
    #: The terms that the points cannot determine. They are not in ``terms``.
    undetermined: tuple[str, ...]
    #: For each benchmark, its yields less the fitted ones.
    residuals: dict[str, tuple[float, ...]]
    #: Benchmarks less determined combinations. At 0 the residuals vanish and prove nothing.
    dof: int
    #: For each bin; None without errors.
    chi2: tuple[float, ...] | None

    def to_terms(self, units: str = "events") -> dict[str, Any]:
        """A terms file for :func:`attach`, in ``"events"`` or ``"relative"`` to the fitted SM."""
        if units == "events":
            return {"units": units, "terms": {name: list(v) for name, v in self.terms.items()}}
        if units != "relative":
            raise InputError(f"the units must be 'relative' or 'events', not {units!r}")
        sm, table = np.array(self.sm), np.array(list(self.terms.values()))
        for index in np.flatnonzero((sm == 0) & table.any(axis=0)):
            raise InputError(f"bin {index} has terms but no SM yield, so they must stay in events")
        ratios = (table / np.where(sm == 0, np.inf, sm)).tolist()
        return {"units": units, "terms": dict(zip(self.terms, ratios, strict=True))}

    def __repr__(self) -> str:
        rows = [
            [name, tables.number(max(map(abs, values)))] for name, values in self.residuals.items()
        ]
        title = f"Derived {', '.join(self.terms)} with {self.dof} degrees of freedom in each bin"
        if self.chi2 and self.dof:
            title += f"; largest χ² {max(self.chi2):.3g}"
        if self.undetermined:
            title += f"; undetermined: {', '.join(self.undetermined)}"
        return tables.Table(title, ["benchmark", "largest residual"], rows).text()


def derive(benchmarks: files.Source, *, degree: int = 2) -> DerivedTerms:
    """Fit all terms up to ``degree`` to a list of ``{"point": {name: value}, "yields": [...]}``.

    ``"errors"`` weight the fit if every benchmark has them. ``"only": [monomials]`` marks a
    sample that holds just those terms. In place of ``"point"``, a ``"name"`` of the CMS basis
    works: ``sm``, ``sm_lin_quad_X``, ``quad_X`` or ``sm_lin_quad_mixed_X_Y``.

    >>> derive([
    ...     {"name": "sm", "yields": [10.0]},
    ...     {"name": "sm_lin_quad_cW", "yields": [15.0]},
    ...     {"name": "quad_cW", "yields": [3.0]},
    ... ]).terms
    {'cW': (2.0,), 'cW*cW': (3.0,)}
    """
    document = files.read(benchmarks, "benchmarks")
    with located(files.label(benchmarks, "benchmarks")):
        check_ours(document, "benchmarks")
        yields = _columns(document, "yields")
        errors = _columns(document, "errors") if any("errors" in b for b in document) else None
        monomials, design = _design(document, degree)
        lengths = np.linalg.norm(design, axis=0)
        span = column_span(unit_columns(design).T)
        known = np.sum(span**2, axis=1) > 1 - 1e-9
        if not known[0] or known.sum() < 2:
            missing = ", ".join(map(format_monomial, monomials[1:])) if known[0] else "the SM yield"
            raise InputError(f"the points cannot determine {missing}")
    reduced = unit_columns(design) @ span
    weights = np.ones(yields.shape) if errors is None else _weights(errors)
    fitted = np.array(
        [
            np.linalg.lstsq(reduced * w[:, None], y * w, rcond=None)[0]
            for y, w in zip(yields.T, weights.T, strict=True)
        ]
    ).T
    largest = np.abs(yields).max(axis=0)
    residuals = _clean(yields - reduced @ fitted, largest)
    values = _clean(span @ fitted, largest)[known] / lengths[known, None]
    rounded = [tuple(float(f"{x:.12g}") for x in row) for row in values]
    names = np.array([format_monomial(monomial) for monomial in monomials])
    if not known.all():
        warnings.warn(
            f"The points cannot determine {', '.join(names[~known])}. These terms are left out, "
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
    return np.where(np.abs(values) < 1e-12 * largest, 0.0, values)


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
    if not 1 <= degree <= MAX_DEGREE:
        raise InputError(f"the degree must be between 1 and {MAX_DEGREE}, not {degree}")
    labels = [benchmark.get("name", "") for benchmark in document]
    singles = {
        x.removeprefix(_FULL) for x in labels if x.startswith(_FULL) and not x.startswith(_MIXED)
    }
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
                math.prod(float(point.get(n, 0)) for n in m) * (only is None or m in only)
                for m in monomials
            ]
            for point, only in rows
        ]
    )
    if not np.all(np.abs(design) < 1e100):
        raise InputError("the values of the coefficients are too large")
    return monomials, design


def _meaning(
    benchmark: Mapping[str, Any], singles: set[str]
) -> tuple[dict[str, float], list[Monomial] | None]:
    """A benchmark's point, and the terms that it is limited to."""
    if "point" in benchmark:
        only = benchmark.get("only")
        return benchmark["point"], only and [parse_monomial(text) for text in only]
    name = benchmark.get("name", "")
    if "only" not in benchmark:
        if name == "sm":
            return {}, None
        for a, b in itertools.permutations(singles, 2):
            if name == f"{_MIXED}{a}_{b}":
                return {a: 1.0, b: 1.0}, None
        if name.removeprefix(_FULL) in singles and name.startswith(_FULL):
            return {name.removeprefix(_FULL): 1.0}, None
        if name.startswith(_SQUARE):
            return {name.removeprefix(_SQUARE): 1.0}, [(name.removeprefix(_SQUARE),) * 2]
    raise InputError(
        "a benchmark needs a 'point', or else the 'name' sm, sm_lin_quad_X, quad_X or "
        "sm_lin_quad_mixed_X_Y (beside sm_lin_quad_X and sm_lin_quad_Y)"
    )
