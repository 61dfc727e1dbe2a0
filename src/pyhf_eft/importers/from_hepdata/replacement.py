"""Put matrices and breakdowns in the place of a table's errors, and check that they agree."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyhf_eft.exceptions import InputError, InputWarning, flags
from pyhf_eft.importers.from_hepdata.sources import (
    ERROR_TOLERANCE,
    Source,
    Stated,
    sizes_of,
    sources_of,
    sums_among,
)
from pyhf_eft.importers.from_hepdata.tables import Breakdown, Matrix, Shifts
from pyhf_eft.polynomial import Array
from pyhf_eft.remarks import LOG
from pyhf_eft.workspace.covariance import MAX_DIAGONAL_ERROR
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.rounding import correlation_steps, covariance_steps

#: The label that stands for all of a table's errors.
TOTAL = "total"
#: Tables whose errors are typically off by this factor or more are of another quantity, or in
#: other units.
_MAX_ERROR_RATIO = 2.0


class Replacement(NamedTuple):
    """What some tables give in place of the errors with one label."""

    covariance: Array
    #: The rounding steps of the covariance.
    steps: Array
    #: The sources of the breakdowns, which the covariance does not hold.
    sources: list[Source]
    #: The errors of the bins that no table has, and 0 for the others.
    left_over: Array


def replace_errors(
    label: str | None,
    tables: Sequence[Matrix | Breakdown],
    errors: Shifts,
    stated: Stated,
    bins: int,
) -> Replacement:
    """The replacement of the ``errors`` by the tables that the user gave this label."""
    # An error that is called the total stands for the others beside it.
    totals = [name for name in errors if name.casefold() in (TOTAL, "tot")]
    matrices = [table for table in tables if isinstance(table, Matrix)]
    is_correlation = any(matrix.is_correlation for matrix in matrices)
    sums = sums_among(errors, stated) if is_correlation and label and not totals else []
    parts = totals[:1] or [name for name in errors if name not in sums]
    widths = np.sqrt(sum((sizes_of(errors[name]) ** 2 for name in parts), np.zeros(bins)))
    coverage = sum((~np.isnan(one.values.diagonal()) for one in matrices), np.zeros(bins))
    is_covered = (coverage > 0) | (len(matrices) < len(tables))
    own = [np.nan_to_num(matrix.values) for matrix in matrices]
    values, left_over = sum(own, np.zeros((bins, bins))), np.where(is_covered, 0.0, widths)
    if is_correlation:
        if coverage.max() > 1 or sum(one.is_correlation for one in matrices) < len(tables):
            raise InputError("say which error each of these stands for, as stat=FILE")
        unit = _correlation_unit(label, values.diagonal()[is_covered], errors)
        products = np.outer(widths, widths)
        steps = correlation_steps(values / unit) * products
        return Replacement(values / unit * products, steps, [], left_over)
    breakdowns = [table for table in tables if isinstance(table, Breakdown)]
    sources = _in_agreeing_units(breakdowns, stated, values.diagonal(), widths)
    found = np.sqrt(values.diagonal() + _variances(sources))
    if label is None and not np.allclose(found, widths, rtol=ERROR_TOLERANCE, atol=0):
        _refuse_mistaken_table(tables, found, errors, is_covered)
    _compare(label, tables, found[is_covered], widths[is_covered], errors)
    steps = sum(map(covariance_steps, own), np.zeros((bins, bins)))
    return Replacement(values, steps, sources, left_over)


def _correlation_unit(label: str | None, diagonal: Array, errors: Shifts) -> float:
    if not errors:
        raise InputError("a correlation needs errors, and the column has none for it")
    if label is None and len(errors) > 1:
        raise InputError(
            f"cannot tell which of the errors {listing(errors)} this correlates; say "
            f"--correlation {next(iter(errors))}=FILE for one, or {TOTAL}=FILE for their sum"
        )
    if (unit := _unit_diagonal(diagonal)) is None:
        raise InputError(
            "the diagonal of a correlation must be 1, or 100 in per cent; if this is a covariance, "
            "say --covariance"
        )
    return unit


def _unit_diagonal(diagonal: Array) -> float | None:
    """1 or 100 if the whole diagonal has that value, as a correlation's does; otherwise None."""
    units = (u for u in (1.0, 100.0) if np.nanmax(np.abs(diagonal / u - 1)) < MAX_DIAGONAL_ERROR)
    return next(units, None)


def _variances(sources: Sequence[Source]) -> Array | float:
    return sum((one.sizes**2 for one in sources if one.role != "ignored"), 0.0)


def _in_agreeing_units(
    breakdowns: Sequence[Breakdown], stated: Stated, variances: Array, widths: Array
) -> list[Source]:
    """The sources of the breakdowns, in the units with which they add up to the ``widths``."""

    def read(shifts: Shifts) -> list[Source]:
        return sources_of(shifts, stated, sums_among(shifts, stated), listed=True)

    # The tables that do not give their unit are taken to share one.
    readings = [
        list(itertools.chain.from_iterable(read(one.readings[i]) for one in breakdowns))
        for i in (0, -1)
    ]
    unclear = [one.source for one in breakdowns if len(one.readings) > 1]
    if not unclear:
        return readings[0]
    if widths.any():
        found = (np.sqrt(variances + _variances(one))[widths > 0] for one in readings)
        ratios = [np.median(errors / widths[widths > 0]) for errors in found]
        for factor in (1 + ERROR_TOLERANCE, _MAX_ERROR_RATIO):
            agree = [bool(1 / factor < ratio < factor) for ratio in ratios]
            if agree[0] != agree[1] or (agree[0] and factor < _MAX_ERROR_RATIO):
                unit = "absolute" if agree[0] else "in per cent"
                LOG.info(
                    f"The shifts of {listing(unclear)} add up to the errors if they are {unit}."
                )
                return readings[agree.index(True)]
    raise InputError(
        "neither a unit nor the table's errors show whether the shifts are absolute or in per "
        f"cent; say --absolute, or {flags('percent-in', unclear)} (percent=False, or percent_in=)"
    )


def _refuse_mistaken_table(
    tables: Sequence[Matrix | Breakdown], found: Array, errors: Shifts, is_covered: Array
) -> None:
    """Refuse tables without a label that are a correlation, or stand for only one of the errors."""
    if any(isinstance(one, Matrix) and _unit_diagonal(one.values.diagonal()) for one in tables):
        raise InputError(
            "its diagonal is that of a correlation; say --correlation, or --covariance "
            f"{TOTAL}=FILE if it is a covariance"
        )
    for name, pair in errors.items() if len(errors) > 1 else ():
        if np.allclose(found[is_covered], sizes_of(pair)[is_covered], ERROR_TOLERANCE, atol=0):
            raise InputError(
                f"its errors are those of {name!r} alone; say {_flag(tables[0], name)} to add the "
                f"others, or {_flag(tables[0], TOTAL)} to leave them out"
            )


def _compare(
    label: str | None,
    tables: Sequence[Matrix | Breakdown],
    found: Array,
    widths: Array,
    errors: Shifts,
) -> None:
    """Compare the errors ``found`` in the tables with the ``widths`` that they replace."""
    if not widths.any() or np.allclose(found, widths, rtol=ERROR_TOLERANCE, atol=0):
        return
    ratios = found[widths > 0] / widths[widths > 0]
    span = " to ".join(dict.fromkeys(f"{x:.3g}" for x in (ratios.min(), ratios.max())))
    sizes = f"{span} times those of the table ({listing(errors)})"
    if label != TOTAL and not 1 / _MAX_ERROR_RATIO < np.median(ratios) < _MAX_ERROR_RATIO:
        own = flags("percent-in", [one.source for one in tables if isinstance(one, Breakdown)])
        units = own and f" If only one table is in per cent, name it alone, as in {own}."
        raise InputError(
            f"its errors are {sizes}; check the table and its units.{units} To take it as it is, "
            f"say {_flag(tables[0], TOTAL)}, and give any error that it does not stand for a role"
        )
    warnings.warn(
        f"The errors of {listing(one.source for one in tables)} are {sizes}. They are used as they "
        "are; check in the record that they hold all sources.",
        InputWarning,
        stacklevel=5,
    )


def _flag(table: Matrix | Breakdown, label: str) -> str:
    option = "covariance" if isinstance(table, Matrix) else "breakdown"
    return flags(option, [f"{label}={table.source}"])
