"""The global fit with its diagnostics, and its tables."""

from __future__ import annotations

import math
from collections.abc import Sized
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyhf_eft.exceptions import InputError
from pyhf_eft.results import tables
from pyhf_eft.results.base import Result, counted, few
from pyhf_eft.results.tables import Table

#: A printed table has at most this many rows, which fit a screen or two. The JSON has all rows.
MAX_ROWS = 30
#: The number of correlations that are printed, strongest first. They fill about two lines.
_MAX_PRINTED_CORRELATIONS = 5
#: The most coefficients that are printed for a minimum, so that its row fits a terminal.
_MAX_PRINTED_COEFFICIENTS = 6


@dataclass(frozen=True)
class Parameter:
    """One of pyhf's parameters at the global minimum."""

    #: The fitted value, or NaN along a flat direction.
    value: float
    #: The error from the Hessian. It is 0 for a fixed parameter, and NaN where a warning says why.
    error: float
    fixed: bool
    #: The distance from the auxiliary measurement in units of its width; None without one.
    pull: float | None
    #: The error in units of the auxiliary measurement's width; None without one.
    constraint: float | None


@dataclass(frozen=True)
class Minimum:
    """A local minimum, and how far −2 ln L there lies above the global one."""

    coefficients: dict[str, float]
    q: float


@dataclass(frozen=True)
class Yield:
    """One bin. Before the fit, the coefficients are 0 and the nuisance parameters nominal."""

    bin: str
    observed: float
    #: The square root of the post-fit yield, or the stated error of a Gaussian measurement.
    data_error: float
    prefit: float
    prefit_error: float
    postfit: float
    postfit_error: float


@dataclass(frozen=True)
class Prediction:
    """The yield of each bin with a coefficient at an end of its set at the level ``cl``."""

    coefficient: str
    value: float
    cl: float
    yields: tuple[float, ...]


@dataclass(frozen=True)
class GoodnessOfFit:
    """−2 ln L above that of the saturated model, and its p-value by χ² or by toys."""

    statistic: float
    dof: int
    #: The p-value. It is None if it would come from χ² and no degree of freedom is left.
    pvalue: float | None
    #: Square terms and bounds leave the degrees of freedom uncertain. With many events, the true
    #: p-value lies in this range. It is None if the p-value comes from toys.
    pvalue_range: tuple[float, float] | None
    #: The Monte Carlo error of a p-value from toys.
    pvalue_error: float = 0.0
    #: Whether no toy fitted as badly as the data, so that the p-value is only an upper bound.
    pvalue_is_bound: bool = False
    by_toys: bool = False


@dataclass(frozen=True, kw_only=True, repr=False)
class GlobalFit(Result):
    """The global fit: parameters, other minima, yields, and the goodness of fit.

    Like every result, it also has ``warnings``, ``method``, ``method_used``, ``method_reason``,
    ``seed``, ``profiled``, ``blind``, ``searches``, ``changes`` and ``name``; see its base class.

    Attributes:
        pois: The coefficients that were asked for. The ``profiled`` ones are free too.
        parameters: By pyhf's ``par_names`` and in their order: ``value``, ``error``, ``fixed``,
            ``pull`` and ``constraint``. An error is the curvature at this minimum, as from HESSE.
            For a coefficient with square terms, it does not give a confidence interval.
        pars: The values as pyhf's list, for ``init_pars``. Along a flat direction it holds one
            of the equally good points.
        correlation: The correlation matrix of all parameters, in pyhf's order.
        minima: The local minima that the search met, the global one first: their
            ``coefficients`` and ``q``.
        yields: For each ``bin``: ``observed``, ``prefit`` and ``postfit``, with ``data_error``,
            ``prefit_error`` and ``postfit_error``. The last is propagated linearly.
        goodness_of_fit: The saturated ``statistic``, with ``dof``, ``pvalue`` and
            ``pvalue_range``. If it is ``by_toys``, ``pvalue_error`` and ``pvalue_is_bound`` take
            the place of the range.
        complete: Whether no minimum can be missing. That can be
            shown only for a polynomial Gaussian measurement.
        held: The coefficients that were held at 0.
        at_ends: For each outermost end of the first coefficient's set: the ``coefficient``, its
            ``value``, the ``cl`` and the ``yields``, with the nuisance parameters at this fit.

    Example:
        >>> import pyhf_eft
        >>> workspace = pyhf_eft.load(
        ...     {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        ... )
        >>> model = workspace.model()
        >>> result = pyhf_eft.fit(workspace.data(model), model)
        >>> sorted(round(minimum.coefficients["c"], 3) for minimum in result.minima)
        [-1.0, 1.0]
    """

    _type = "fit"

    pois: tuple[str, ...]
    parameters: dict[str, Parameter]
    pars: tuple[float, ...]
    correlation: tuple[tuple[float, ...], ...]
    minima: tuple[Minimum, ...]
    yields: tuple[Yield, ...]
    goodness_of_fit: GoodnessOfFit
    complete: bool = False
    held: tuple[str, ...] = ()
    at_ends: tuple[Prediction, ...] = ()

    def to_cabinetry(self) -> Any:
        """This fit for cabinetry's plots of pulls and correlations, and its yields by sample.

        Returns:
            A ``cabinetry.fit.FitResults``. Parameters without an error count as fixed in it, and
            its ``best_twice_nll`` is NaN.
        """
        try:
            from cabinetry.fit import FitResults
        except ImportError:
            raise InputError("this needs cabinetry: pip install cabinetry") from None
        pvalue = self.goodness_of_fit.pvalue
        return FitResults(
            bestfit=np.array(self.pars),
            uncertainty=np.nan_to_num([one.error for one in self.parameters.values()]),
            labels=list(self.parameters),
            corr_mat=np.nan_to_num(self.correlation),
            best_twice_nll=math.nan,
            goodness_of_fit=math.nan if pvalue is None else pvalue,
        )

    def _parallel_lists(self) -> list[tuple[Sized, ...]]:
        by_bin = self.yields, *(one.yields for one in self.at_ends)
        return [(self.parameters, self.pars, self.correlation, *self.correlation), by_bin]

    def _ranked(self) -> list[str]:
        """The free parameters' names: coefficients, then unconstrained ones, then by pull."""
        coefficients = (*self.pois, *self.profiled)
        free = {name: one for name, one in self.parameters.items() if not one.fixed}

        def rank(name: str) -> tuple[bool, float]:
            pull = free[name].pull
            return name not in coefficients, -math.inf if pull is None else -abs(pull)

        return sorted(free, key=rank)

    def _table(self) -> Table:
        free = {name: self.parameters[name] for name in self._ranked()}
        names = list(free)[: len(self.pois) + len(self.profiled) + MAX_ROWS]
        rows = [
            [
                name,
                tables.measured(free[name].value, free[name].error),
                tables.decimals(free[name].pull),
                tables.decimals(free[name].constraint),
            ]
            for name in names
        ]
        notes = [self._goodness_note(), *self._correlation_notes(), *self._notes()]
        if self.held:
            notes.insert(0, f"Held at 0: {few(self.held)}. --profile frees them.")
        if len(names) < len(free):
            notes.append(f"Of {len(free)} free parameters, those pulled most are shown.")
        if len(self.yields) > MAX_ROWS:
            notes.append(f"Of {len(self.yields)} bins, those that fit worst are shown.")
        conditions = "; ".join(self._conditions())
        return Table(
            f"Global fit of {few(self.pois)}" + (f" ({conditions})" if conditions else ""),
            ["parameter", "value", "pull", "constraint"],
            rows,
            self.warnings,
            notes,
            below=[self._minima_table(), self._yields_table()],
        )

    def _minima_table(self) -> Table:
        names = list(self.minima[0].coefficients)[:_MAX_PRINTED_COEFFICIENTS]
        rows = [
            [f"{one.q:.3f}", *(tables.number(one.coefficients[name], digits=4) for name in names)]
            for one in self.minima[:MAX_ROWS]
        ]
        return Table("Minima", ["q", *names], rows)

    def _yields_table(self) -> Table:
        def misfit(index: int) -> float:
            one = self.yields[index]
            return -abs(one.observed - one.postfit) / (one.data_error or 1.0)

        worst = sorted(sorted(range(len(self.yields)), key=misfit)[:MAX_ROWS])
        rows = [
            [
                one.bin,
                tables.number(one.observed, digits=7),
                tables.measured(one.prefit, one.prefit_error),
                tables.measured(one.postfit, one.postfit_error),
            ]
            for one in (self.yields[index] for index in worst)
        ]
        return Table(
            "Yields", ["bin", "Asimov" if self.blind else "observed", "pre-fit", "post-fit"], rows
        )

    def _goodness_note(self) -> str:
        test = self.goodness_of_fit
        degrees = counted(test.dof, "degree", "degrees")
        text = f"Goodness of fit: {test.statistic:.2f} for {degrees} of freedom"
        if test.by_toys:
            p = tables.probability(test.pvalue, test.pvalue_error, test.pvalue_is_bound)
            return f"Goodness of fit: {test.statistic:.2f}, p-value {p} by toys."
        if test.pvalue is None or test.pvalue_range is None:
            return f"{text}, so there is no p-value."
        low, high = (f"{value:.2g}" for value in test.pvalue_range)
        spread = "" if low == high else f" ({low} to {high}, as the model is not linear)"
        return f"{text}, p-value {test.pvalue:.2g}{spread}."

    def _correlation_notes(self) -> list[str]:
        names, matrix = list(self.parameters), np.triu(np.nan_to_num(self.correlation), 1)
        order = np.argsort(-np.abs(matrix), axis=None, kind="stable")[:_MAX_PRINTED_CORRELATIONS]
        pairs = [divmod(int(place), len(names)) for place in order]
        texts = [f"{names[i]} and {names[j]} {matrix[i, j]:+.2f}" for i, j in pairs if matrix[i, j]]
        return [f"Strongest correlations: {'; '.join(texts)}."] if texts else []
