"""The goodness of fit: the likelihood ratio of the global fit to the saturated model.

The p-value comes from χ², or from plain toys that are generated at the global fit. χ² needs many
events in each bin. With square terms or bounds its degrees of freedom are uncertain too, so the
result also gives the range in which the p-value lies. ``auto`` takes χ² where toys would add
nothing to that.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from pyhf_eft.distributions.empirical import TIE_TOLERANCE, Empirical
from pyhf_eft.fitting.flat_directions import flat_directions
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.assumptions import Concern
from pyhf_eft.hypothesis.calibrations import WILKS
from pyhf_eft.hypothesis.method import Method, runner_for
from pyhf_eft.hypothesis.toys.forecast import Preview, forecast_toys
from pyhf_eft.hypothesis.toys.job import BATCH, GoodnessJob
from pyhf_eft.hypothesis.toys.remarks import failed_toys
from pyhf_eft.hypothesis.toys.run import Toys
from pyhf_eft.remarks import Remark, warning
from pyhf_eft.results.kinds.global_fit import GoodnessOfFit
from pyhf_eft.subspace import column_span, unit_columns
from pyhf_eft.workspace.names import listing

#: A bin that expects fewer events gets a warning. Five is the usual rule of thumb for χ².
_MIN_EVENTS = 5.0
#: A bin without events that expects at most this many is not counted as a degree of freedom. It
#: adds only twice its yield to the statistic, which is negligible.
_MAX_EMPTY_YIELD = 1e-6
#: The number of the random stream of these toys. The toys of hypothesis tests use 0 and 1.
_RANDOM_STREAM = 2
#: ``auto`` stops when this share of all its toys has reached the statistic. A larger p-value then
#: has the relative error that all the toys would give to one of this size.
_ENOUGH_SHARE = 0.05
#: The share of the toys that a usual p-value then needs, for the forecast of the time.
_USUAL_SHARE = 0.2


def goodness_of_fit(profile: Profile, method: Method) -> tuple[GoodnessOfFit, list[Remark]]:
    """The goodness of fit and its warnings. ``toys`` uses toys, and so does ``auto`` if need be."""
    by_chi2, remarks = _by_chi2(profile)
    if method.is_auto:
        reason = _why_toys(profile, by_chi2, bool(remarks), method.toys)
        if reason is None:
            return by_chi2, []
        preview = Preview(_USUAL_SHARE, lambda _: f"the p-value by χ² is {by_chi2.pvalue or 0:.2g}")
        forecast_toys(profile, method, reason, preview)
    elif not method.calibration.has_toys:
        return by_chi2, remarks
    statistic = by_chi2.statistic
    if statistic < TIE_TOLERANCE:
        return GoodnessOfFit(statistic, by_chi2.dof, 1.0, None, by_toys=True), []
    toys = _toys(profile, method, statistic)
    p = toys.estimate(statistic)
    names = listing(profile.problem.likelihood.coefficients)
    remarks = [failed_toys(toys.failed, toys.fitted, names)] if toys.failed else []
    if p.is_bound:
        cause = (
            f"No toy fits as badly as the data in the fit of {names}, so its p-value is a bound."
        )
        remarks.append(warning("bad fit", cause, "Check the pulls and the yields."))
    return GoodnessOfFit(statistic, by_chi2.dof, p.value, None, p.error, p.is_bound, True), remarks


def _why_toys(profile: Profile, by_chi2: GoodnessOfFit, is_sparse: bool, toys: float) -> str | None:
    """The reason why the goodness of fit needs toys, or None if they would add nothing."""
    if by_chi2.statistic < TIE_TOLERANCE:
        return None
    if is_sparse:
        return "Some bins have too few events for a χ² goodness of fit."
    low, high = by_chi2.pvalue_range or (0.0, 1.0)
    # Toys cannot measure a p-value below one over their number.
    if high * toys < 1:
        return None
    if profile.problem.likelihood.counts and (
        found := WILKS.concerns(profile.problem, [profile.best])
    ):
        return found[0].cause
    is_narrow = (high - low) ** 2 < 4 * high * (1 - low) / toys
    return None if is_narrow else "The degrees of freedom of the goodness of fit are uncertain."


def _toys(profile: Profile, method: Method, statistic: float) -> Empirical:
    """Toys at the global fit. ``auto`` stops once enough of them have reached the statistic."""
    problem, best, entropy = profile.problem, profile.best, (method.seed, _RANDOM_STREAM)
    run = Toys(problem, runner_for(method, problem), best.c, best, entropy, kind=GoodnessJob)
    if not method.is_auto:
        return Empirical(run.fit_all(method.toys)[:, 0])
    most, values = method.toys, np.zeros(0)
    while len(values) < most and np.sum(values >= statistic) < _ENOUGH_SHARE * most:
        count = min(max(2 * len(values), BATCH), most)
        values = np.append(values, run.fit_all(count, first=len(values))[:, 0])
    return Empirical(values)


def _by_chi2(profile: Profile) -> tuple[GoodnessOfFit, list[Remark]]:
    """The goodness of fit by χ², with a warning if some bins have too few events for that."""
    problem, best = profile.problem, profile.best
    likelihood, information, remarks = problem.likelihood, best.information, []
    is_counted = np.ones(len(likelihood.bins), dtype=bool)
    if likelihood.counts:
        has_events = problem.data[: len(likelihood.bins)] > 0
        is_counted = (information.rates > _MAX_EMPTY_YIELD) | has_events
        sparse = np.array(likelihood.bins)[is_counted & (information.rates < _MIN_EVENTS)]
        if len(sparse):
            cause = (
                f"Fewer than {_MIN_EVENTS:g} events are expected in {listing(sparse)}, so χ² does "
                "not hold for the goodness of fit."
            )
            remarks.append(Concern(cause).warning)
    is_free = ~likelihood.nuisances.constrained[: information.layout.shared]
    absorbed = np.sqrt(information.weights)[:, None] * information.shared[:, is_free]
    max_dof = int(is_counted.sum()) - column_span(unit_columns(absorbed[is_counted])).shape[1]
    rank = len(information.root)
    dof = max_dof - min(len(best.c) - len(flat_directions(best, problem.box)), rank)
    statistic = max(best.deviance, 0.0)
    if dof <= 0:
        return GoodnessOfFit(statistic, max(dof, 0), None, None), []
    # The fit is no better than one in which every monomial is a free parameter, and no worse than
    # the true point. Those two cases bound the degrees of freedom.
    dofs = (dof, dof) if _is_linear(profile) else (max_dof - rank, max_dof)
    low, high = (float(special.chdtrc(n, statistic)) if n > 0 else 0.0 for n in dofs)
    pvalue = float(special.chdtrc(dof, statistic))
    return GoodnessOfFit(statistic, dof, pvalue, (low, high)), remarks


def _is_linear(profile: Profile) -> bool:
    """Whether the prediction is linear in the coefficients, and none of them has a bound."""
    box, best = profile.problem.box, profile.best
    here, there = (best.likelihood.basis.slopes(c) for c in (best.c, best.c + profile.scale))
    return bool(np.isinf([box.lower, box.upper]).all() and np.array_equal(here, there))
