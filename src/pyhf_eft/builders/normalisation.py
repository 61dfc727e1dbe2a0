"""Compare the SM yield for which terms were derived with that of the sample that gets them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyhf_eft.exceptions import InputError
from pyhf_eft.polynomial import Array
from pyhf_eft.remarks import LOG

#: Two SM yields agree if they differ by less than this share, which changes a limit by as little.
_YIELD_TOLERANCE = 0.05


def normalisation(sm: Array, sample: Sequence[float], units: str | None) -> Array | float:
    """The factor on terms in events that were derived beside this ``sm``.

    It is 1 if the SM yields agree, and their ratio if they differ by one factor in all bins, as
    cross sections and events do. Otherwise the user's ``units`` must say what to keep.
    """
    nominal = np.array(sample, dtype=float)
    if len(sm) != len(nominal):
        raise InputError(f"/sm: {len(sm)} values for {len(nominal)} bins")
    if units == "events" or (units is None and np.allclose(sm, nominal, _YIELD_TOLERANCE, atol=0)):
        return 1.0
    is_filled = (sm != 0) & (nominal != 0)
    ratios = nominal[is_filled] / sm[is_filled]
    if not ratios.size:
        raise InputError("the terms' SM and the sample share no filled bin; say --units events")
    common = float(np.median(ratios))
    if units is None and not np.allclose(common * sm, nominal, _YIELD_TOLERANCE, atol=0):
        raise InputError(
            f"its yields are {ratios.min():.3g} to {ratios.max():.3g} times the SM of the terms, "
            "or only one of them is empty in a bin. Check the order of the bins. Then say --units "
            "relative to keep the terms' ratios to the SM, or --units events to keep their events"
        )
    LOG.info(f"The sample has {common:.4g} times the SM of the terms, so they are scaled with it.")
    factors = np.full(len(sm), common)
    factors[is_filled] = ratios
    return factors
