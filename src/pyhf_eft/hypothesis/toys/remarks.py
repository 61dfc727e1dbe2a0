"""The warnings for toys that fail, run out, or have weights that cannot be trusted."""

from __future__ import annotations

from pyhf_eft.distributions.base import Estimate
from pyhf_eft.remarks import Remark, warning


def failed_toys(failed: int, total: int, names: str) -> Remark:
    """The warning for toys whose fits of the coefficients ``names`` failed."""
    cause = (
        f"The fits of {failed} of {total} toys for {names} failed, also when retried. They are "
        f"left out, which can move a probability by up to {failed / total:.2g}."
    )
    advice = "If that matters, state bounds on the coefficients and on free normalisations."
    return warning("failed toys", cause, advice, failed / total)


def uneven_weights(estimate: Estimate, names: str) -> Remark:
    """The warning for a probability that a few weighted toys dominate."""
    cause = (
        f"A few toys with large weights make up a probability of {estimate.value:.2g} ± "
        f"{estimate.error:.2g} for {names}, so it may be off by more than that error."
    )
    return warning("uneven weights", cause, "Use more toys.", estimate.error / estimate.value)
