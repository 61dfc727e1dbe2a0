"""Gather the tables that some results export."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from pyhf_eft.export.paper_tables import reach_by_coupling, reach_table, sets_table
from pyhf_eft.results.base import described, sheets_of
from pyhf_eft.results.kinds.interval import Interval
from pyhf_eft.results.labels import Label
from pyhf_eft.results.reach import Reach, couplings_of, only_sets, units_of
from pyhf_eft.results.saved import Results, gathered
from pyhf_eft.results.sheet import LATEX, Sheet, described_like, joined


def sheets(
    results: Results, form: str, labels: Mapping[str, Label], reach: Reach, dimension: int | None
) -> list[Sheet]:
    """The tables of the results in the format ``form``. Results of one kind share their tables."""
    found, couplings = gathered(results), couplings_of(reach)
    sets = [result for result in found if isinstance(result, Interval)]
    if couplings and not sets:
        only_sets(found, "--reach")
    units = units_of(sets, labels, dimension) if couplings else {}
    own, first = [sheet for result in found for sheet in sheets_of(result, form)], []
    if form == LATEX and sets:
        first = [sets_table(sets), *([reach_table(sets, units, couplings)] if couplings else [])]
        first = [described_like(one, [described(one, result) for result in sets]) for one in first]
    elif couplings:
        own += [described(reach_by_coupling(one, units, couplings), one) for one in sets]
    return [
        replace(sheet, settings={key: value for key, value in sheet.settings.items() if value})
        for sheet in first + joined(own)
    ]
