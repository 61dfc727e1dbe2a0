"""Build the tables that each kind of result exports, and join those of several results."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pyhf_eft.export.diagnostics import fit_sheets, impact_sheets
from pyhf_eft.export.paper_tables import SETS_CAPTION, reach_tables, sets_table
from pyhf_eft.export.sheet import (
    CSV,
    HEPDATA,
    LATEX,
    Level,
    Measured,
    Name,
    Rounded,
    Set,
    Sheet,
    probability,
)
from pyhf_eft.results.base import Result, SMTest, few
from pyhf_eft.results.caveats import without_advice
from pyhf_eft.results.kinds.constants import Constants
from pyhf_eft.results.kinds.coverage import Coverage
from pyhf_eft.results.kinds.eigenbasis import Eigenbasis
from pyhf_eft.results.kinds.global_fit import GlobalFit
from pyhf_eft.results.kinds.inspection import Inspection
from pyhf_eft.results.kinds.interval import Interval
from pyhf_eft.results.kinds.limit import Limit, Range
from pyhf_eft.results.kinds.point_test import PointTest
from pyhf_eft.results.kinds.region import Region, extent
from pyhf_eft.results.labels import Label
from pyhf_eft.results.reach import Reach, couplings_of, only_sets
from pyhf_eft.results.saved import Results, gathered
from pyhf_eft.results.tables import assignments, resolution, set_resolution

_BAND_NAMES = ("-2σ", "-1σ", "median", "+1σ", "+2σ")
#: The LaTeX table of eigenvectors leaves out smaller components, each of which makes up less than
#: 1% of the squared length.
_MIN_PRINTED_COMPONENT = 0.1


def sheets(
    results: Results, form: str, labels: Mapping[str, Label] | None = None, reach: Reach = False
) -> list[Sheet]:
    """The tables of the results in the format ``form``. Results of one kind share their tables."""
    found, couplings = gathered(results), couplings_of(reach)
    per_result = [
        (result, sheet) for result in found for sheet in _SHEETS_BY_TYPE[result._type](result)
    ]
    sets = [result for result in found if isinstance(result, Interval)]
    paper_tables = [sets_table(sets)] if sets else []
    if couplings:
        table, long_tables = reach_tables(
            sets or only_sets(found, "--reach"), labels or {}, couplings
        )
        paper_tables.append(table)
        per_result += zip(sets, long_tables, strict=True)
    parts: dict[str, list[tuple[Result, Sheet]]] = {}
    for result, sheet in per_result:
        if form in sheet.formats and sheet.rows:
            parts.setdefault(sheet.name, []).append((result, sheet))
    first = [_with_settings(sheet, sets) for sheet in paper_tables if form in sheet.formats]
    return first + [_joined(alike) for alike in parts.values()]


def _with_settings(sheet: Sheet, results: Sequence[Result]) -> Sheet:
    """The table with what all of its results share, and with their warnings."""
    settings = [_settings(result) for result in results]
    shared = [
        (key, value)
        for key, value in settings[0].items()
        if all(own[key] == value for own in settings)
    ]
    notes = (without_advice(note) for result in results for note in result.warnings)
    return replace(
        sheet, settings=[pair for pair in shared if pair[1]], warnings=list(dict.fromkeys(notes))
    )


def _joined(parts: Sequence[tuple[Result, Sheet]]) -> Sheet:
    """Join the tables of one name. A setting in which their results differ becomes a column."""
    settings, first = [_settings(result) for result, _ in parts], parts[0][1]
    varying = [key for key in settings[0] if len({own[key] for own in settings}) > 1]
    rows = [
        row | {key: own[key] for key in varying}
        for (_, sheet), own in zip(parts, settings, strict=True)
        for row in sheet.rows
    ]
    joined = replace(first, keys=[*first.keys, *varying], rows=rows)
    return _with_settings(joined, [result for result, _ in parts])


def _settings(result: Result) -> dict[str, str]:
    """The settings of a result, as text for a caption or a column."""
    settings = {
        "name": result.name or "",
        "data": "SM Asimov" if result.blind else "observed",
        "profiled": few(result.profiled) or "none",
        "model": ", ".join(result.changes) or "as given",
    }
    if isinstance(result, GlobalFit):
        return {"fitted": few(result.pois), **settings}
    return {"method": result.method_used, **settings}


def _interval_sheets(result: Interval) -> Iterator[Sheet]:
    width = set_resolution(result.intervals)
    key_cells, expected = {"coefficient": Name(result.poi), "CL": Level(result.cl)}, None
    if result.expected_intervals is not None:
        expected = Set(result.expected_intervals, width)
    main_set = Set(result.intervals, width, result.errors)
    row = {
        **key_cells,
        "best fit": Rounded(result.best_fit, width),
        "observed": None if result.blind else main_set,
        "expected": main_set if result.blind else expected,
        "Wilks": Set(result.wilks_intervals, width),
        **_pvalue_cells(result.sm, "SM "),
    }
    yield Sheet("Confidence sets", SETS_CAPTION, list(key_cells), [row], [CSV, HEPDATA])
    scan = result.scan
    # Older saved results lack ``scan.approximate``. Errors on their ends show that they sampled.
    default_status = "approximate" if scan.approximate or any(map(any, result.errors)) else "exact"
    rows = [
        {**key_cells, "value": c, "q": q, "critical value": critical}
        | {"critical value is": "measured" if c in scan.measured_at else default_status}
        for c, q, critical in zip(scan.values, scan.q, scan.critical, strict=True)
    ]
    text = (
        "The profile likelihood ratio q, and the value above which it excludes. A sampled critical "
        "value is measured at the ends of the set, and is only an approximate curve elsewhere."
    )
    yield Sheet("Likelihood scans", text, [*key_cells, "value"], rows, [HEPDATA])


def _pvalue_cells(test: SMTest | PointTest, prefix: str = "") -> dict[str, Any]:
    """The cells of a p-value and its significance."""
    size, is_bound = test.significance, test.pvalue_is_bound
    return {
        f"{prefix}p-value": probability(test.pvalue, test.pvalue_error, is_bound),
        f"{prefix}significance": f"> {size:.1f}" if is_bound else size,
    }


def _limit_sheets(result: Limit) -> Iterator[Sheet]:
    width = resolution([result.observed.lower, result.observed.upper])
    lines: dict[str, Range | None] = {"observed": None if result.blind else result.observed}
    lines.update(
        (f"expected {at}", one) for at, one in zip(_BAND_NAMES, result.expected, strict=False)
    )
    lines["on Asimov data"] = result.asimov
    key_cells = {
        "coefficient": Name(result.poi),
        "CL": Level(result.cl),
        "statistic": result.test_stat,
    }
    rows = [
        {
            **key_cells,
            "limit": name,
            "allowed": Set([(r.lower, r.upper)], width, [(r.lower_error, r.upper_error)]),
        }
        for name, r in lines.items()
        if r is not None
    ]
    text = "CLs limits: the outermost values that are not excluded."
    yield Sheet("CLs limits", text, [*key_cells, "limit"], rows)


def _region_sheets(result: Region) -> Iterator[Sheet]:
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
            key_cells = {**pair, "CL": Level(contour.cl), "region": kind}
            x, y = (Set([span] if islands else [], resolution(span)) for span in extent(islands))
            extents.append({**key_cells, "x extent": x, "y extent": y, "islands": len(islands)})
            points += [
                {**key_cells, "island": number, "hole": hole, "x": x, "y": y}
                for number, island in enumerate(islands, 1)
                for hole, ring in enumerate((island.outline, *island.holes))
                for x, y in ring
            ]
    keys = [*pair, "CL", "region"]
    yield Sheet("Region extents", "The extent of each confidence region.", keys, extents, [LATEX])
    text = "The closed outlines of each confidence region. Hole 0 is an island's outer edge."
    yield Sheet("Contours", text, [*keys, "island", "hole", "x"], points, [CSV, HEPDATA])


def _test_sheets(result: PointTest) -> Iterator[Sheet]:
    row = {
        "point": assignments(result.point),
        "q": result.q,
        **_pvalue_cells(result),
        "Wilks p-value": result.wilks_pvalue,
        "CLb": result.clb,
        "CLs": probability(result.cls, 0.0, result._cls_is_bound),
    }
    yield Sheet("Tests", "Two-sided tests of points.", ["point"], [row])


def _asimov_sheets(result: Constants) -> Iterator[Sheet]:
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


def _coverage_sheets(result: Coverage) -> Iterator[Sheet]:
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


def _inspect_sheets(result: Inspection) -> Iterator[Sheet]:
    rows = [
        {
            "coefficient": Name(one.name),
            "case": one.kind,
            "range": Set([one.sensitivity], 10 * resolution(one.sensitivity)),
        }
        for one in result.coefficients
    ]
    yield Sheet("Sensitivity", "The rough expected 95% ranges.", ["coefficient"], rows)


def _eigenbasis_sheets(result: Eigenbasis) -> Iterator[Sheet]:
    rows: list[dict[str, Any]] = [
        {"direction": Name(one.name), "eigenvalue": one.eigenvalue, "expected error": one.error}
        for one in result.directions
    ]
    text = "The eigenvectors of the expected information at the SM."
    yield Sheet("Eigenvalues", text, ["direction"], rows)
    rows = [
        {"direction": Name(one.name), "coefficient": Name(name), "component": Rounded(value, 1.0)}
        for one in result.directions
        for name, value in one.components.items()
    ]
    keys, text = ["direction", "coefficient"], "The components of each eigenvector."
    yield Sheet("Eigenvectors", text, keys, rows, [CSV, HEPDATA])
    large = [row for row in rows if abs(row["component"].value) >= _MIN_PRINTED_COMPONENT]
    text = f"The components of each eigenvector that reach {_MIN_PRINTED_COMPONENT:g}."
    yield Sheet("Eigenvectors", text, keys, large, [LATEX])


_SHEETS_BY_TYPE: dict[str, Callable[[Any], Iterator[Sheet]]] = {
    "interval": _interval_sheets,
    "limit": _limit_sheets,
    "region": _region_sheets,
    "test": _test_sheets,
    "asimov": _asimov_sheets,
    "coverage": _coverage_sheets,
    "inspect": _inspect_sheets,
    "eigenbasis": _eigenbasis_sheets,
    "fit": fit_sheets,
    "impacts": impact_sheets,
}
