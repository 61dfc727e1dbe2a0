"""Tables with one row for each coefficient, as papers print them: its sets, or its limits on Λ.

A heading has up to three lines: what sets the result apart, the level, and observed or expected.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pyhf_eft.export.sheet import CSV, HEPDATA, LATEX, BareName, Level, Name, Rounded, Set, Sheet
from pyhf_eft.results.kinds.interval import Interval, Pieces
from pyhf_eft.results.labels import Label
from pyhf_eft.results.reach import CONVENTION, coupling_name, lowest_scale
from pyhf_eft.results.tables import percent, resolution
from pyhf_eft.results.variants import distinctions

SETS_CAPTION = (
    "Confidence sets. A set may have several pieces. The expected one is on SM Asimov data."
)
#: The cells of one set of a result, by the last line of their headings.
_Cells = Callable[[Interval, str, Pieces], Mapping[str, Any]]


def sets_table(results: Sequence[Interval]) -> Sheet:
    """The observed and expected sets, with the best fit before those of each variant."""

    def cells(result: Interval, kind: str, pieces: Pieces) -> dict[str, Any]:
        width = resolution(end for piece in result.intervals for end in piece)
        own = Set(pieces, width, result.errors if pieces is result.intervals else ())
        best = {"\nbest fit": Rounded(result.best_fit, width)} if kind == "observed" else {}
        return best | {f"{percent(result.cl)} CL\n{kind}": own}

    return Sheet("Confidence sets", SETS_CAPTION, ["coefficient"], _rows(results, cells), [LATEX])


def reach_tables(
    results: Sequence[Interval], labels: Mapping[str, Label], couplings: Sequence[float]
) -> tuple[Sheet, list[Sheet]]:
    """The limits on Λ for print, and for each result the same with one number in each row."""
    text = f"Lower limits on Λ in TeV. {CONVENTION} A set that is unbounded gives none."

    def limit(result: Interval, pieces: Pieces, coupling: float) -> float:
        return lowest_scale(result, pieces, labels.get(result.poi, Label()), coupling)

    def cells(result: Interval, kind: str, pieces: Pieces) -> dict[str, Any]:
        heading = f"{percent(result.cl)} CL, {kind}"
        values = {coupling_name(c): limit(result, pieces, c) for c in couplings}
        return {f"{heading}\n{name}": Rounded(x, x) for name, x in values.items()}

    def long(result: Interval) -> Sheet:
        about = {"coefficient": BareName(result.poi), "CL": Level(result.cl)}
        rows = [
            {**about, "coupling": c, "dimension": labels.get(result.poi, Label()).dimension}
            | {f"{kind} limit": limit(result, pieces, c) for kind, pieces in result._sets().items()}
            for c in couplings
        ]
        return Sheet("Limits on the scale", text, [*about, "coupling"], rows, [CSV, HEPDATA])

    printed = Sheet(
        "Limits on the scale", text, ["coefficient"], _rows(results, cells, BareName), [LATEX]
    )
    return printed, list(map(long, results))


def _rows(
    results: Sequence[Interval], cells: _Cells, name: type[Name] = Name
) -> list[dict[str, Any]]:
    """Results that nothing tells apart get a row each."""
    # A name that the user gave keeps its case.
    words = [
        text if result.name and text.startswith(result.name) else text[:1].upper() + text[1:]
        for text, result in zip(distinctions(results, but=["data"]), results, strict=True)
    ]
    order = list(dict.fromkeys(words))
    rows: dict[str, list[dict[str, Any]]] = {result.poi: [] for result in results}
    headings: dict[str, None] = {}
    taken: dict[tuple[Any, ...], int] = {}
    # A blind result comes last, and so takes the place of another's expected set.
    for variant, result in sorted(
        zip(words, results, strict=True),
        key=lambda pair: (order.index(pair[0]), pair[1].cl, pair[1].blind),
    ):
        key = variant, result.poi, result.cl, result.blind
        taken[key] = taken.get(key, -1) + 1
        if taken[key] == len(rows[result.poi]):
            rows[result.poi].append({})
        for kind, pieces in result._sets().items():
            own = {f"{variant}\n{line}": cell for line, cell in cells(result, kind, pieces).items()}
            rows[result.poi][taken[key]].update(own)
            headings.update(dict.fromkeys(own))
    return [
        {"coefficient": name(poi), **{heading: row.get(heading) for heading in headings}}
        for poi, several in rows.items()
        for row in several
    ]
