"""The warnings for toys that fail, run out, or have weights that cannot be trusted."""

from __future__ import annotations

from pyhf_eft.distributions.base import Estimate
from pyhf_eft.results.caveats import Caveat


def failure_warning(failed: int, total: int) -> str:
    """Return the warning for toys whose fits failed."""
    text = (
        f"The fits of {failed} of {total} toys failed, also when retried. They are left out, "
        f"which can move a probability by up to {failed / total:.2g}."
    )
    return Caveat(text, "failed toys", failed / total)


def ran_out_warning(what: str, remedy: str) -> str:
    """Return the warning for a probability that too few toys reach."""
    text = f"The toys ran out, so {what} is only an upper bound. {remedy}"
    return Caveat(text, "toys ran out")


def weights_warning(estimate: Estimate) -> str:
    """Return the warning for a probability that a few weighted toys dominate."""
    text = (
        f"A few toys with large weights make up a probability of {estimate.value:.2g} ± "
        f"{estimate.error:.2g}, so it may be off by more than that error. Raise --toys."
    )
    return Caveat(text, "uneven weights", estimate.error / estimate.value)
