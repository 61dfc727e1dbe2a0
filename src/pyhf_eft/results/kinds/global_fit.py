"""The global fit with its diagnostics, and its tables."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyhf_eft.exceptions import InputError
from pyhf_eft.results import tables
from pyhf_eft.results.base import High, Result, few
from pyhf_eft.results.correlation import Correlation, FactoredCorrelation, submatrix
from pyhf_eft.results.sheet import (
    HEPDATA,
    PRINTED,
    ROWS_ON_A_PAGE,
    TERMINAL,
    BareName,
    Measured,
    Name,
    Rounded,
    Set,
    Sheet,
    probability,
)

#: The number of correlations that are printed, strongest first.
_MAX_PRINTED_CORRELATIONS = 5
#: The most coefficients that are printed for a minimum, so that its row fits a terminal.
_MAX_PRINTED_COEFFICIENTS = 6
#: The most parameters in HEPData's table of correlations. It has a row for each pair, and must stay
#: below HEPData's limit of 10 MB.
_MAX_EXPORTED_CORRELATED = 200


@dataclass(frozen=True)
class Parameter:
    """One of pyhf's parameters at the global minimum."""

    #: The fitted value, or NaN along a flat direction.
    value: float
    #: The error from the Hessian. It is 0 for a fixed parameter, and NaN where a note says why.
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
    q: High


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

    Attributes:
        pois: The coefficients that were asked for. The ``profiled`` ones are free too.
        parameters: By pyhf's ``par_names`` and in their order: ``value``, ``error``, ``fixed``,
            ``pull`` and ``constraint``. An error is the curvature at this minimum, as from HESSE.
            For a coefficient with square terms, it does not give a confidence interval.
        pars: The values as pyhf's list, for ``init_pars``. Along a flat direction it holds one
            of the equally good points.
        correlation: The correlation matrix of all parameters, in pyhf's order, as a sequence of
            rows. Above 1,000 parameters the rows are computed on demand.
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
    """

    _type = "fit"

    pois: tuple[str, ...]
    parameters: dict[str, Parameter]
    pars: tuple[float, ...]
    correlation: Correlation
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
        rows = self.correlation if isinstance(self.correlation, tuple) else ()
        return [(self.parameters, self.pars, self.correlation, *rows), by_bin]

    @property
    def _settings(self) -> dict[str, str]:
        # The method matters only for the goodness of fit, whose table names it.
        _, *others = super()._settings.items()
        return {"fitted": few(self.pois), **dict(others)}

    def _ranked(self) -> list[str]:
        """The free parameters' names: coefficients, then unconstrained ones, then by pull."""
        coefficients = (*self.pois, *self.profiled)
        free = {name: one for name, one in self.parameters.items() if not one.fixed}

        def rank(name: str) -> tuple[Any, ...]:
            pull = free[name].pull
            size = math.inf if pull is None else abs(pull)
            return name not in coefficients, -size, tables.natural(name)

        return sorted(free, key=rank)

    def _sheets(self, form: str) -> Iterator[Sheet]:
        free = self._ranked()
        most = len(self.pois) + len(self.profiled) + ROWS_ON_A_PAGE
        rows: list[dict[str, Any]] = [
            {"parameter": Name(name), "value": Measured(one.value, one.error), **pull_cells(one)}
            for name, one in ((name, self.parameters[name]) for name in free)
        ][: most if form in PRINTED else None]
        caption = [f"Held at 0: {few(self.held)}."] if self.held else []
        if len(rows) < len(free):
            caption.append(f"Of {len(free)} free parameters, those pulled most are shown.")
        text = "The free parameters at the global minimum, with errors from the Hessian."
        yield Sheet(
            "Fitted parameters",
            text,
            ["parameter"],
            rows,
            caption=" ".join(caption),
            errors="Hessian",
        )
        yield self._yields_sheet(form)
        yield self._minima_sheet(form)
        test = self.goodness_of_fit
        is_uncertain = test.pvalue_range and test.pvalue_range[0] < test.pvalue_range[1]
        row = {
            "test": "saturated",
            "statistic": test.statistic,
            "dof": test.dof,
            "p-value": probability(test.pvalue, test.pvalue_error, test.pvalue_is_bound),
            "range": Set([test.pvalue_range], 1.0) if test.pvalue_range and is_uncertain else None,
            "from": "toys" if test.by_toys else "chi2",
        }
        yield Sheet("Goodness of fit", "The goodness of fit.", ["test"], [row])
        if form in (TERMINAL, HEPDATA):
            yield self._correlations_sheet(form, free)

    def _yields_sheet(self, form: str) -> Sheet:
        def misfit(one: Yield) -> float:
            return abs(one.observed - one.postfit) / (one.data_error or 1.0)

        shown, caption = set(self.yields), ""
        if form == TERMINAL and len(shown) > ROWS_ON_A_PAGE:
            caption = f"Of {len(shown)} bins, those that fit worst are shown."
            shown = set(heapq.nlargest(ROWS_ON_A_PAGE, self.yields, misfit))
        rows = [
            {
                "bin": BareName(one.bin),
                "in data": int(one.observed) if one.observed.is_integer() else one.observed,
                "pre-fit": Measured(one.prefit, one.prefit_error or None),
                "post-fit": Measured(one.postfit, one.postfit_error or None),
            }
            for one in self.yields
            if one in shown
        ]
        text = "The data, and the prediction before and after the fit."
        return Sheet("Yields", text, ["bin"], rows, caption=caption, errors="total")

    def _minima_sheet(self, form: str) -> Sheet:
        rows = [
            {"minimum": number, "coefficient": Name(name), "value": value, "q": Rounded(one.q, 0.1)}
            for number, one in enumerate(self.minima, 1)
            for name, value in one.coefficients.items()
        ]
        # A row for each coefficient of each minimum would fill many screens.
        if form == TERMINAL:
            names = list(self.minima[0].coefficients)[:_MAX_PRINTED_COEFFICIENTS]
            rows = [
                {"minimum": number, "q": Rounded(one.q, 0.1)}
                | {f"{name} =": one.coefficients[name] for name in names}
                for number, one in enumerate(self.minima[:ROWS_ON_A_PAGE], 1)
            ]
        return Sheet("Minima", "The local minima of the fit.", ["minimum", "coefficient"], rows)

    def _correlations_sheet(self, form: str, free: list[str]) -> Sheet:
        index = {name: place for place, name in enumerate(self.parameters)}
        text, count = "The correlations of the free parameters.", len(free)
        if form == TERMINAL and isinstance(self.correlation, FactoredCorrelation):
            strongest = set(self.correlation.most_correlated(_MAX_PRINTED_CORRELATIONS).tolist())
            free = [name for name in free if index[name] in strongest]
        elif form == HEPDATA and count > _MAX_EXPORTED_CORRELATED:
            free = [n for n in free if self.parameters[n].pull is None or not n.endswith("]")]
            free = free[:_MAX_EXPORTED_CORRELATED]
            text = (
                f"The correlations of {len(free)} of the {count} free parameters, in the order of "
                "their table and without the Monte Carlo errors of single bins."
            )
        matrix = submatrix(self.correlation, [index[name] for name in free])
        pairs: Any = np.ndindex(matrix.shape)
        if form == TERMINAL:
            sizes = np.abs(np.triu(np.nan_to_num(matrix), 1))
            order = np.argsort(-sizes, axis=None, kind="stable")[:_MAX_PRINTED_CORRELATIONS]
            pairs = [divmod(place, len(free)) for place in order if sizes.flat[place]]
        keys = ["parameter", "other parameter"]
        rows = [
            {
                keys[0]: Name(free[i]),
                keys[1]: Name(free[j]),
                "correlation": Rounded(matrix[i, j].item(), 1.0),
            }
            for i, j in pairs
        ]
        name = "Strongest correlations" if form == TERMINAL else "Correlations"
        return Sheet(name, text, keys, rows)


def pull_cells(parameter: Any) -> dict[str, Any]:
    """The cells of a parameter's pull and constraint, as far as it has them."""
    values = {"pull": parameter.pull, "constraint": parameter.constraint}
    return {key: Rounded(value, 1.0) for key, value in values.items() if value is not None}
