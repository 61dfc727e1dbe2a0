"""Which tables each kind of result gives."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from pyhf_eft.export.sheet import CSV, HEPDATA, LATEX, Level, Measured, Name, Rounded, Set, Sheet
from pyhf_eft.results.base import Result, few
from pyhf_eft.results.constants import Constants
from pyhf_eft.results.coverage import Coverage
from pyhf_eft.results.global_fit import GlobalFit
from pyhf_eft.results.impacts import Impacts, Variation
from pyhf_eft.results.inspection import Inspection
from pyhf_eft.results.interval import Interval
from pyhf_eft.results.limit import Limit, Range
from pyhf_eft.results.point_test import PointTest
from pyhf_eft.results.region import Region, extent
from pyhf_eft.results.saved import Results, gathered
from pyhf_eft.results.tables import assignments, resolution

_BAND = ("-2σ", "-1σ", "median", "+1σ", "+2σ")


def sheets(results: Results, form: str) -> list[Sheet]:
    """The tables for one format. Results of one kind share theirs."""
    parts: dict[str, list[tuple[Result, Sheet]]] = {}
    for result in gathered(results):
        for sheet in _CONTENTS[result._type](result):
            if form in sheet.formats and sheet.rows:
                parts.setdefault(sheet.name, []).append((result, sheet))
    return [_joined(alike) for alike in parts.values()]


def _joined(parts: Sequence[tuple[Result, Sheet]]) -> Sheet:
    """A setting in which the results differ becomes a column."""
    settings, first = [_settings(result) for result, _ in parts], parts[0][1]
    varying = [key for key in settings[0] if len({own[key] for own in settings}) > 1]
    rows = [
        row | {key: own[key] for key in varying}
        for (_, sheet), own in zip(parts, settings, strict=True)
        for row in sheet.rows
    ]
    return replace(
        first,
        keys=[*first.keys, *varying],
        rows=rows,
        settings=[(key, value) for key, value in settings[0].items() if key not in varying],
        warnings=list(dict.fromkeys(note for result, _ in parts for note in result.warnings)),
    )


def _settings(result: Result) -> dict[str, str]:
    settings = {
        "data": "SM Asimov" if result.blind else "observed",
        "profiled": few(result.profiled) or "none",
        "model": ", ".join(result.changes) or "full",
    }
    if isinstance(result, GlobalFit):
        return {"fitted": few(result.pois), **settings}
    return {"method": result.method_used, **settings}


def _interval(result: Interval) -> Iterator[Sheet]:
    width = resolution(end for piece in result.intervals for end in piece)
    about, expected = {"coefficient": Name(result.poi), "CL": Level(result.cl)}, None
    if result.expected_intervals is not None:
        expected = Set(result.expected_intervals, width)
    own = Set(result.intervals, width, result.errors)
    row = {
        **about,
        "best fit": Rounded(result.best_fit, width),
        "observed": None if result.blind else own,
        "expected": own if result.blind else expected,
        "Wilks": Set(result.wilks_intervals, width),
        "SM p-value": Measured(result.sm.pvalue, result.sm.pvalue_error or None),
    }
    text = "Confidence sets. A set may have several pieces. The expected one is on SM Asimov data."
    yield Sheet("Confidence sets", text, list(about), [row], details=["Wilks", "SM p-value"])
    scan = zip(result.scan.values, result.scan.q, result.scan.critical, strict=True)
    rows = [{**about, "value": c, "q": q, "critical value": critical} for c, q, critical in scan]
    text = "The profile likelihood ratio q, and the value above which it excludes."
    yield Sheet("Likelihood scans", text, [*about, "value"], rows, [HEPDATA])


def _limit(result: Limit) -> Iterator[Sheet]:
    width = resolution([result.observed.lower, result.observed.upper])
    lines: dict[str, Range | None] = {"observed": None if result.blind else result.observed}
    lines.update((f"expected {at}", one) for at, one in zip(_BAND, result.expected, strict=False))
    lines["on Asimov data"] = result.asimov
    about = {"coefficient": Name(result.poi), "CL": Level(result.cl), "statistic": result.test_stat}
    rows = [
        {
            **about,
            "limit": name,
            "allowed": Set([(r.lower, r.upper)], width, [(r.lower_error, r.upper_error)]),
        }
        for name, r in lines.items()
        if r is not None
    ]
    text = "CLs limits: the outermost values that are not excluded."
    yield Sheet("CLs limits", text, [*about, "limit"], rows)


def _region(result: Region) -> Iterator[Sheet]:
    extents, points = [], []
    pair = {"x coefficient": Name(result.pois[0]), "y coefficient": Name(result.pois[1])}
    for contour in result.contours:
        kinds = {
            "expected" if result.blind else "observed": contour.islands,
            "Wilks": contour.wilks_islands,
        }
        if contour.expected_islands is not None:
            kinds["expected"] = contour.expected_islands
        for kind, islands in kinds.items():
            about = {**pair, "CL": Level(contour.cl), "region": kind}
            x, y = (Set([span] if islands else [], resolution(span)) for span in extent(islands))
            extents.append({**about, "x extent": x, "y extent": y, "islands": len(islands)})
            points += [
                {**about, "island": number, "hole": hole, "x": x, "y": y}
                for number, island in enumerate(islands, 1)
                for hole, ring in enumerate((island.outline, *island.holes))
                for x, y in ring
            ]
    keys = [*pair, "CL", "region"]
    yield Sheet("Region extents", "The extent of each confidence region.", keys, extents, [LATEX])
    text = "The closed outlines of each confidence region. Hole 0 is an island's outer edge."
    yield Sheet("Contours", text, [*keys, "island", "hole", "x"], points, [CSV, HEPDATA])


def _test(result: PointTest) -> Iterator[Sheet]:
    row = {
        "point": assignments(result.point),
        "q": result.q,
        "p-value": Measured(result.pvalue, result.pvalue_error or None),
        "Wilks p-value": result.wilks_pvalue,
        "CLb": result.clb,
        "CLs": result.cls,
    }
    yield Sheet("Tests", "Two-sided tests of points.", ["point"], [row])


def _asimov(result: Constants) -> Iterator[Sheet]:
    rows = []
    for index, (name, value) in enumerate(result.point.items()):
        row = {"coefficient": Name(name), "value": value, "case": result.kind}
        for heading, each in (
            ("L", result.L),
            ("N", result.N),
            ("width of square", result.sigma_c2),
        ):
            row[heading] = each[index] if isinstance(each, tuple) else each
        rows.append({**row, "rho": result.rho})
    yield Sheet("Asimov constants", "The Asimov constants.", ["coefficient", "value"], rows)


def _coverage(result: Coverage) -> Iterator[Sheet]:
    rows = [
        {
            "point": assignments(one.point),
            "CL": Level(one.cl),
            "Wilks": Measured(one.wilks_coverage, one.wilks_error),
            "asymptotic": Measured(one.coverage, one.error),
            "corrected": Measured(one.corrected_coverage, one.corrected_error),
            "toys": one.toys,
            "failed": one.failed,
        }
        for one in result.results
    ]
    yield Sheet("Coverage", "The coverage of each method in toys.", ["point", "CL"], rows)


def _inspect(result: Inspection) -> Iterator[Sheet]:
    rows = [
        {
            "coefficient": Name(one.name),
            "case": one.kind,
            "range": Set([one.sensitivity], 10 * resolution(one.sensitivity)),
        }
        for one in result.coefficients
    ]
    yield Sheet("Sensitivity", "The rough expected 95% ranges.", ["coefficient"], rows)


def _fit(result: GlobalFit) -> Iterator[Sheet]:
    free = {Name(name): one for name, one in result.parameters.items() if not one.fixed}
    rows: list[dict[str, Any]] = [
        {"parameter": name, "value": Measured(one.value, one.error), **_pull(one)}
        for name, one in free.items()
    ]
    text = "The free parameters at the global minimum, with errors from the Hessian."
    yield Sheet("Fitted parameters", text, ["parameter"], rows, errors="Hessian")
    rows = [
        {
            "bin": Name(one.bin),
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
        "p-value": test.pvalue,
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


def _impacts(result: Impacts) -> Iterator[Sheet]:
    def shifts(at: str, variation: Variation | None) -> dict[str, Any]:
        if variation is None:
            return {}
        return {
            f"lower {at}": Rounded(variation.lower_shift, result._resolution),
            f"upper {at}": Rounded(variation.upper_shift, result._resolution),
        }

    about = {"coefficient": Name(result.poi), "CL": Level(result.cl)}
    rows = [
        {**about, "parameter": Name(one.name), **_pull(one)}
        | shifts("+1σ", one.up)
        | shifts("-1σ", one.down)
        | shifts("held", one.held)
        for one in result.impacts
    ]
    text = "The shift of the set's outermost ends with a parameter fixed at its fitted value ±1σ."
    details = ["lower held", "upper held"]
    yield Sheet("Impacts", text, [*about, "parameter"], rows, details=details)
    width = resolution(end for piece in result.intervals for end in piece)
    rows = [{**about, "fixed": "nothing", "set": Set(result.intervals, width)}]
    for group in result.groups:
        own = Set(group.held.intervals, width) if group.held else None
        rows.append({**about, "fixed": Name(group.name), "set": own} | shifts("shift", group.held))
    text = "The set with groups of nuisance parameters fixed at their fitted values."
    yield Sheet("Breakdown", text, [*about, "fixed"], rows)


def _pull(parameter: Any) -> dict[str, Any]:
    if parameter.pull is None:
        return {}
    return {"pull": Rounded(parameter.pull, 1.0), "constraint": Rounded(parameter.constraint, 1.0)}


_CONTENTS: dict[str, Callable[[Any], Iterator[Sheet]]] = {
    "interval": _interval,
    "limit": _limit,
    "region": _region,
    "test": _test,
    "asimov": _asimov,
    "coverage": _coverage,
    "inspect": _inspect,
    "fit": _fit,
    "impacts": _impacts,
}
