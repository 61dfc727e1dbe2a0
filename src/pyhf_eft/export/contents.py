"""Which tables each kind of result gives."""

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
from pyhf_eft.results.tables import assignments, resolution

_BAND = ("-2σ", "-1σ", "median", "+1σ", "+2σ")
#: A printed table leaves out smaller components, which make up 1% of the squared length each.
_PRINTED = 0.1


def sheets(
    results: Results, form: str, labels: Mapping[str, Label] | None = None, reach: Reach = False
) -> list[Sheet]:
    """The tables for one format. Results of one kind share theirs."""
    found, couplings = gathered(results), couplings_of(reach)
    each = [(result, sheet) for result in found for sheet in _CONTENTS[result._type](result)]
    sets = [result for result in found if isinstance(result, Interval)]
    printed = [sets_table(sets)] if sets else []
    if couplings:
        table, long = reach_tables(sets or only_sets(found, "--reach"), labels or {}, couplings)
        printed.append(table)
        each += zip(sets, long, strict=True)
    parts: dict[str, list[tuple[Result, Sheet]]] = {}
    for result, sheet in each:
        if form in sheet.formats and sheet.rows:
            parts.setdefault(sheet.name, []).append((result, sheet))
    first = [_with_settings(sheet, sets) for sheet in printed if form in sheet.formats]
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
    """A setting in which the results differ becomes a column."""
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
    settings = {
        "name": result.name or "",
        "data": "SM Asimov" if result.blind else "observed",
        "profiled": few(result.profiled) or "none",
        "model": ", ".join(result.changes) or "as given",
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
        **_pvalue(result.sm, "SM "),
    }
    yield Sheet("Confidence sets", SETS_CAPTION, list(about), [row], [CSV, HEPDATA])
    scan = result.scan
    # Results that were saved before scans said so are approximate if their ends have errors.
    usual = "approximate" if scan.approximate or any(map(any, result.errors)) else "exact"
    rows = [
        {**about, "value": c, "q": q, "critical value": critical}
        | {"critical value is": "measured" if c in scan.measured_at else usual}
        for c, q, critical in zip(scan.values, scan.q, scan.critical, strict=True)
    ]
    text = (
        "The profile likelihood ratio q, and the value above which it excludes. A sampled critical "
        "value is measured at the ends of the set, and is only an approximate curve elsewhere."
    )
    yield Sheet("Likelihood scans", text, [*about, "value"], rows, [HEPDATA])


def _pvalue(test: SMTest | PointTest, prefix: str = "") -> dict[str, Any]:
    """The cells of a p-value and its significance."""
    size, is_bound = test.significance, test.pvalue_is_bound
    return {
        f"{prefix}p-value": probability(test.pvalue, test.pvalue_error, is_bound),
        f"{prefix}significance": f"> {size:.1f}" if is_bound else size,
    }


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
        **_pvalue(result),
        "Wilks p-value": result.wilks_pvalue,
        "CLb": result.clb,
        "CLs": probability(result.cls, 0.0, result._cls_is_bound),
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


def _eigenbasis(result: Eigenbasis) -> Iterator[Sheet]:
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
    large = [row for row in rows if abs(row["component"].value) >= _PRINTED]
    text = f"The components of each eigenvector that reach {_PRINTED:g}."
    yield Sheet("Eigenvectors", text, keys, large, [LATEX])


_CONTENTS: dict[str, Callable[[Any], Iterator[Sheet]]] = {
    "interval": _interval,
    "limit": _limit,
    "region": _region,
    "test": _test,
    "asimov": _asimov,
    "coverage": _coverage,
    "inspect": _inspect,
    "eigenbasis": _eigenbasis,
    "fit": fit_sheets,
    "impacts": impact_sheets,
}
