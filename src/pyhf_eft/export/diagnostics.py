"""The tables of the global fit, and of the impacts."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyhf_eft.export.sheet import (
    CSV,
    HEPDATA,
    LATEX,
    ROWS_ON_A_PAGE,
    BareName,
    Level,
    Measured,
    Name,
    Rounded,
    Set,
    Sheet,
    probability,
)
from pyhf_eft.results.kinds.global_fit import GlobalFit
from pyhf_eft.results.kinds.impacts import Impacts, Variation
from pyhf_eft.results.tables import set_resolution


def fit_sheets(result: GlobalFit) -> Iterator[Sheet]:
    """The tables of a global fit: parameters, yields, minima, goodness of fit and correlations."""
    free = {Name(name): result.parameters[name] for name in result._ranked()}
    rows: list[dict[str, Any]] = [
        {"parameter": name, "value": Measured(one.value, one.error), **_pull_cells(one)}
        for name, one in free.items()
    ]
    text = "The free parameters at the global minimum, with errors from the Hessian."
    yield Sheet("Fitted parameters", text, ["parameter"], rows, [CSV, HEPDATA], errors="Hessian")
    shown = max(ROWS_ON_A_PAGE, len(result.pois) + len(result.profiled))
    if len(rows) > shown:
        text += f" Of {len(rows)}, the coefficients and those pulled most are shown."
    yield Sheet("Fitted parameters", text, ["parameter"], rows[:shown], [LATEX])
    rows = [
        {
            "bin": BareName(one.bin),
            "in data": int(one.observed) if one.observed.is_integer() else one.observed,
            "pre-fit": Measured(one.prefit, one.prefit_error or None),
            "post-fit": Measured(one.postfit, one.postfit_error or None),
        }
        for one in result.yields
    ]
    text = "The data, and the prediction before and after the fit."
    yield Sheet("Yields", text, ["bin"], rows, errors="total")
    rows = [
        {"minimum": number, "coefficient": Name(name), "value": value, "q": Rounded(one.q, 1.0)}
        for number, one in enumerate(result.minima, 1)
        for name, value in one.coefficients.items()
    ]
    yield Sheet("Minima", "The local minima of the fit.", ["minimum", "coefficient"], rows)
    test = result.goodness_of_fit
    row = {
        "test": "saturated",
        "statistic": test.statistic,
        "dof": test.dof,
        "p-value": probability(test.pvalue, test.pvalue_error, test.pvalue_is_bound),
    }
    yield Sheet("Goodness of fit", "The goodness of fit.", ["test"], [row])
    place = {name: index for index, name in enumerate(result.parameters)}
    rows = [
        {
            "parameter": a,
            "other parameter": b,
            "correlation": result.correlation[place[a]][place[b]],
        }
        for a in free
        for b in free
    ]
    text, keys = "The correlations of the free parameters.", ["parameter", "other parameter"]
    yield Sheet("Correlations", text, keys, rows, [HEPDATA])


def impact_sheets(result: Impacts) -> Iterator[Sheet]:
    """The table of the impacts of single parameters, and the table of the groups."""

    def shifts(at: str, variation: Variation | None) -> dict[str, Any]:
        if variation is None:
            return {}
        return {
            f"lower {at}": Rounded(variation.lower_shift, result._resolution),
            f"upper {at}": Rounded(variation.upper_shift, result._resolution),
        }

    key_cells = {"coefficient": Name(result.poi), "CL": Level(result.cl)}
    rows = [
        {**key_cells, "parameter": Name(one.name), **_pull_cells(one)}
        | shifts("+1σ", one.up)
        | shifts("-1σ", one.down)
        | shifts("held", one.held)
        for one in result.impacts
    ]
    text = "The shift of the set's outermost ends with a parameter fixed at its fitted value ±1σ."
    details = ["lower held", "upper held"]
    yield Sheet("Impacts", text, [*key_cells, "parameter"], rows, details=details)
    width = set_resolution(result.intervals)
    rows = [{**key_cells, "fixed": "nothing", "set": Set(result.intervals, width)}]
    for group in result.groups:
        group_set = Set(group.held.intervals, width) if group.held else None
        rows.append(
            {**key_cells, "fixed": Name(group.name), "set": group_set} | shifts("shift", group.held)
        )
    text = "The set with groups of nuisance parameters fixed at their fitted values."
    yield Sheet("Breakdown", text, [*key_cells, "fixed"], rows)


def _pull_cells(parameter: Any) -> dict[str, Any]:
    """The cells of a parameter's pull and constraint, as far as it has them.

    A saved result has a pull but no constraint where the Hessian gave no error.
    """
    values = {"pull": parameter.pull, "constraint": parameter.constraint}
    return {key: Rounded(value, 1.0) for key, value in values.items() if value is not None}
