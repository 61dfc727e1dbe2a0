"""Read the user's prediction for a HEPData table, which is a terms file with an ``sm`` entry."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyhf_eft.builders.editing import RATIO_KEYS
from pyhf_eft.builders.headings import Choices
from pyhf_eft.builders.layouts import read_terms
from pyhf_eft.exceptions import InputError
from pyhf_eft.importers.from_hepdata.columns import Column
from pyhf_eft.polynomial import Array, format_monomial, parse_terms
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.lines import in_file
from pyhf_eft.workspace.storage.schema import check_ours, located

#: Whether each of the units is relative. Terms files say "events" for absolute terms.
_UNITS_ARE_RELATIVE = {"relative": True, "absolute": False, "events": False}


def read_prediction(
    source: files.Source, units: str | None, column: Column, choices: Choices
) -> dict[str, Any]:
    """The ``sm``, the absolute ``terms`` and any ratios, in the bins that have a value."""
    document = read_terms(source, "prediction", choices, with_sm=True)
    with in_file(source, "prediction"):
        if not isinstance(document, dict):
            raise InputError("a prediction is a mapping with 'sm' and 'terms', or a table")
        if not document.keys() & {"terms", *RATIO_KEYS}:
            stated = {"units": document.pop("units")} if "units" in document else {}
            document = {**stated, "terms": document}
        terms = document.get("terms")
        for name in [key for key in terms if key.casefold() == "sm"] if type(terms) is dict else []:
            if "sm" in document:
                raise InputError(f"/terms/{name}: the SM prediction is given twice")
            document["sm"] = document["terms"].pop(name)
        check_ours(document, "prediction")
        sm = np.array(document["sm"], dtype=float).reshape(-1)
        if len(sm) not in (len(column.places), len(column.kept)):
            raise InputError(f"/sm: {len(sm)} values for the table's {len(column.places)} bins")
        rows = column.kept if len(sm) == len(column.places) else list(range(len(sm)))

        def selected(block: Any, path: str, scale: Array | float = 1.0) -> dict[str, Array]:
            with located(path):
                found = parse_terms(block, len(sm))
            return {format_monomial(m): (values * scale)[rows] for m, values in found.items()}

        result: dict[str, Any] = {"sm": sm[rows]}
        if "terms" in document:
            scale = sm if _is_relative(document.get("units"), units) else 1.0
            result["terms"] = selected(document["terms"], "/terms", scale)
        for key in RATIO_KEYS:
            if key in document:
                result[key] = [selected(one, f"/{key}/{i}") for i, one in enumerate(document[key])]
    return result


def _is_relative(stated: str | None, given: str | None) -> bool:
    """Whether the terms are relative, by the units in the file or those ``given`` by the user."""
    chosen = given or stated
    if chosen not in _UNITS_ARE_RELATIVE:
        raise InputError(
            "say whether the terms are 'relative' to the SM or 'absolute', with --units (units=)"
        )
    if stated and _UNITS_ARE_RELATIVE[stated] != _UNITS_ARE_RELATIVE[chosen]:
        raise InputError(f"/units: the file says {stated!r}, not {given!r}")
    return _UNITS_ARE_RELATIVE[chosen]
