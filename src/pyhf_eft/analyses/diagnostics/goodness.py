"""The goodness of fit: the test of the global fit against the saturated model."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from pyhf_eft.distributions.empirical import TIE_TOLERANCE, Empirical
from pyhf_eft.fitting.flat_directions import flat_directions
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.method import Method
from pyhf_eft.hypothesis.toys.job import GoodnessJob
from pyhf_eft.hypothesis.toys.messages import failure_warning, ran_out_warning
from pyhf_eft.hypothesis.toys.run import Toys
from pyhf_eft.results.kinds.global_fit import GoodnessOfFit
from pyhf_eft.subspace import column_span, unit_columns
from pyhf_eft.workspace.names import listing

#: The usual least count for χ² to hold in a bin.
_FEW_EVENTS = 5.0
#: A bin that expects less than this, and has no events, is no degree of freedom.
_EMPTY = 1e-6
#: The stream of random numbers of its toys. Tests use 0 and 1.
_STREAM = 2


def goodness_of_fit(profile: Profile, method: Method) -> tuple[GoodnessOfFit, list[str]]:
    """The test by χ², or by toys for the methods that have them, and why not to trust it."""
    by_chi2, messages = _by_chi2(profile)
    if method.name not in ("toys", "auto"):
        return by_chi2, messages
    problem, best, statistic = profile.problem, profile.best, by_chi2.statistic
    if statistic < TIE_TOLERANCE:
        return GoodnessOfFit(statistic, by_chi2.dof, 1.0, None, by_toys=True), []
    count = method.toys if method.name == "toys" else math.ceil(method._plain_toys)
    entropy = method.seed, _STREAM
    run = Toys(problem, method._runner(problem), best.c, best, entropy, kind=GoodnessJob)
    toys = Empirical(run.fit_all(count)[:, 0])
    p = toys.estimate(statistic)
    messages = [failure_warning(toys.failed, count)] if toys.failed else []
    if p.is_bound:
        messages.append(ran_out_warning("the p-value of the goodness of fit", "Raise --toys."))
    return GoodnessOfFit(statistic, by_chi2.dof, p.value, None, p.error, p.is_bound, True), messages


def _by_chi2(profile: Profile) -> tuple[GoodnessOfFit, list[str]]:
    problem, best = profile.problem, profile.best
    likelihood, information, messages = problem.likelihood, best.information, []
    is_live = np.ones(len(likelihood.bins), dtype=bool)
    if likelihood.counts:
        is_live = (information.rates > _EMPTY) | (problem.data[: len(is_live)] > 0)
        sparse = np.array(likelihood.bins)[is_live & (information.rates < _FEW_EVENTS)]
        if len(sparse):
            messages.append(
                f"Fewer than {_FEW_EVENTS:g} events are expected in {listing(sparse)}, so χ² does "
                "not hold for the goodness of fit, and its p-value is only a guide. Use "
                "--method auto (method='auto'), which takes it from toys."
            )
    is_free = ~likelihood.nuisances.constrained[: information.layout.shared]
    absorbed = np.sqrt(information.weights)[:, None] * information.shared[:, is_free]
    most = int(is_live.sum()) - column_span(unit_columns(absorbed[is_live])).shape[1]
    rank = len(information.root)
    dof = most - min(len(best.c) - len(flat_directions(best, problem.box)), rank)
    statistic = max(best.deviance, 0.0)
    if dof <= 0:
        return GoodnessOfFit(statistic, max(dof, 0), None, None), []
    # The fit does no better than one of every term freely, and no worse than the true point.
    dofs = (dof, dof) if _is_linear(profile) else (most - rank, most)
    low, high = (float(special.chdtrc(n, statistic)) if n > 0 else 0.0 for n in dofs)
    pvalue = float(special.chdtrc(dof, statistic))
    return GoodnessOfFit(statistic, dof, pvalue, (low, high)), messages


def _is_linear(profile: Profile) -> bool:
    """Whether the coefficients move the prediction freely in a plane."""
    box, best = profile.problem.box, profile.best
    here, there = (best.likelihood.basis.slopes(c) for c in (best.c, best.c + profile.scale))
    return bool(np.isinf([box.lower, box.upper]).all() and np.array_equal(here, there))
