"""Tables with one row for each coefficient, as papers print them: its sets, or its limits on Λ.

A heading has up to three lines: what sets the result apart, the level, and observed or expected.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pyhf_eft.results.kinds.interval import SETS_CAPTION, Interval, Pieces
from pyhf_eft.results.reach import CONVENTION, Unit, coupling_name, lowest_scale
from pyhf_eft.results.sheet import BareName, Level, Name, Rounded, Set, Sheet
from pyhf_eft.results.tables import percent, set_resolution
from pyhf_eft.results.variants import distinctions

_REACH_CAPTION = f"Lower limits on Λ in TeV. {CONVENTION} A set that is unbounded gives none."
#: A function that gives the cells of a result's observed or expected set. Its keys are the headings
#: without their first line.
_Cells = Callable[[Interval, str, Pieces], Mapping[str, Any]]


def sets_table(results: Sequence[Interval]) -> Sheet:
    """The LaTeX table of the observed and expected sets, with the best fit of each variant."""

    def cells(result: Interval, kind: str, pieces: Pieces) -> dict[str, Any]:
        width = set_resolution(result.intervals)
        own = Set(pieces, width, result.errors if pieces is result.intervals else ())
        best = {"\nbest fit": Rounded(result.best_fit, width)} if kind == "observed" else {}
        return best | {f"{percent(result.cl)} CL\n{kind}": own}

    return Sheet("Confidence sets", SETS_CAPTION, ["coefficient"], _rows(results, cells))


def reach_table(
    results: Sequence[Interval], units: Mapping[str, Unit], couplings: Sequence[float]
) -> Sheet:
    """The LaTeX table of the limits on Λ, with a row for each coefficient."""

    def cells(result: Interval, kind: str, pieces: Pieces) -> dict[str, Any]:
        heading, unit = f"{percent(result.cl)} CL, {kind}", units[result.poi]
        values = {coupling_name(c): lowest_scale(result, pieces, unit, c) for c in couplings}
        return {f"{heading}\n{name}": Rounded(x, x) for name, x in values.items()}

    rows = _rows(results, cells, BareName)
    return Sheet("Limits on the scale", _REACH_CAPTION, ["coefficient"], rows)


def reach_by_coupling(
    result: Interval, units: Mapping[str, Unit], couplings: Sequence[float]
) -> Sheet:
    """The limits on Λ of one result for CSV and HEPData, with a row for each coupling."""
    keys = {"coefficient": BareName(result.poi), "CL": Level(result.cl)}
    unit, sets = units[result.poi], result._sets()
    rows = [
        {**keys, "coupling": c, "dimension": unit.dimension}
        | {f"{kind} limit": lowest_scale(result, pieces, unit, c) for kind, pieces in sets.items()}
        for c in couplings
    ]
    return Sheet("Limits on the scale", _REACH_CAPTION, [*keys, "coupling"], rows)


def _rows(
    results: Sequence[Interval], cells: _Cells, name: type[Name] = Name
) -> list[dict[str, Any]]:
    """One row for each coefficient, with a group of columns for each variant of the results.

    If nothing tells two results of a coefficient apart, the second gets a further row.
    """
    # Headings start with a capital, but a name that the user gave keeps its case.
    variant_names = [
        text if result.name and text.startswith(result.name) else text[:1].upper() + text[1:]
        for text, result in zip(distinctions(results, but=["data"]), results, strict=True)
    ]
    order = list(dict.fromkeys(variant_names))
    rows: dict[str, list[dict[str, Any]]] = {result.poi: [] for result in results}
    headings: dict[str, None] = {}
    row_index: dict[tuple[Any, ...], int] = {}
    # A blind result is sorted last, so its set replaces the expected set of an observed result.
    for variant, result in sorted(
        zip(variant_names, results, strict=True),
        key=lambda pair: (order.index(pair[0]), pair[1].cl, pair[1].blind),
    ):
        key = variant, result.poi, result.cl, result.blind
        row_index[key] = row_index.get(key, -1) + 1
        if row_index[key] == len(rows[result.poi]):
            rows[result.poi].append({})
        for kind, pieces in result._sets().items():
            result_cells = {
                f"{variant}\n{line}": cell for line, cell in cells(result, kind, pieces).items()
            }
            rows[result.poi][row_index[key]].update(result_cells)
            headings.update(dict.fromkeys(result_cells))
    return [
        {"coefficient": name(poi), **{heading: row.get(heading) for heading in headings}}
        for poi, poi_rows in rows.items()
        for row in poi_rows
    ]
