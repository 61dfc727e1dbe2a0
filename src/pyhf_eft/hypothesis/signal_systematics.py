"""Check whether systematics on the EFT terms are too large for the asymptotic CLb.

The distribution under the SM keeps the shape of the surface at the SM, and takes the distance to
the tested point from q_A. In the Gaussian limit, that is exact if the direction in the data that
tells the two points apart lies in the space of that surface. A systematic on the terms turns this
direction out of the space, toward its auxiliary measurement. The check measures the share that lies
outside.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.hypothesis.assumptions import Concern

#: The largest share of q_A that may lie outside the space of the surface at the SM. Up to it,
#: limits were measured to agree with toys to about 2%, and 2.6% at worst; see docs/validation.md.
_MAX_SHARE_OUTSIDE = 0.3
#: The check is skipped above this q_A. CLb is then close to 1 for any data that do not exclude the
#: point.
_MAX_CHECKED_Q = 30.0


def share_outside(sm: Fit, tested: Fit) -> float:
    """Return the share of q_A that lies outside the space of the surface at the SM.

    ``sm`` is the fit at the SM, and ``tested`` the fit of its Asimov data at the tested point.
    """
    information = sm.information
    rates = tested.likelihood.rates(tested.m[None], tested.theta[None])[0]
    # The score between the two fits, in standard deviations of each count and auxiliary datum.
    known = (information.rates > 0) & (rates > 0)
    logs = np.log(np.where(known, rates, 1.0) / np.where(known, information.rates, 1.0))
    counts, pulls = (
        logs / np.sqrt(information.weights),
        (tested.theta - sm.theta) * np.sqrt(information.prior),
    )
    scores = (counts / np.sqrt(information.weights)) @ information.scores
    scores -= (pulls * np.sqrt(information.prior)) @ information.response
    inside, total = scores @ information.inverse_root, counts @ counts + pulls @ pulls
    return max(1 - float(inside @ inside / total), 0.0) if total > 1e-6 else 0.0


def cls_concerns(problem: Problem, sm: Fit, tested: Iterable[Fit]) -> list[Concern]:
    """The reason, if any, not to trust CLs at the points of these fits to the Asimov data."""
    shares = [(share_outside(sm, fit), fit) for fit in tested if fit.deviance < _MAX_CHECKED_Q]
    share, fit = max(shares, key=lambda pair: pair[0], default=(0.0, sm))
    if share <= _MAX_SHARE_OUTSIDE:
        return []
    cause = (
        f"At {problem.describe(fit.c)}, systematics on the terms make up {share:.0%} of the "
        "distance from the SM, so CLb and the band are rough: a limit may be off by more than 2%."
    )
    return [Concern(cause)]
