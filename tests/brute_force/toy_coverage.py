"""The coverage of the toys of ``auto``, on experiments whose true nuisance parameters are known."""

from dataclasses import replace

import numpy as np

from pyhf_eft.distributions.empirical import TIE_TOLERANCE
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.hypothesis.nominal_pulls import second_truth
from pyhf_eft.hypothesis.toys.job import ToyJob

#: Of these 99 toys, five must reach the observed q. That is a test of exactly the size 5%. They are
#: fitted in these rounds, and an experiment stops once it has its five.
ROUNDS, ENOUGH = (6, 6, 12, 25, 50), 5


@single_threaded
def covered(problem, value, experiments, drawn, method="toys"):
    """Whether the 95% set of each experiment holds the true value: by plain toys, and by ``auto``.

    The true nuisance parameters are the nominal ones. With ``drawn``, each experiment draws its
    true pulls from their constraints instead. If ``auto`` takes another ``method`` than toys, both
    answers are by that one.
    """
    likelihood, point, rng = problem.likelihood, np.array([value]), np.random.default_rng(0)
    nuisances, m = likelihood.nuisances, likelihood.basis(point[None])[0]
    job = ToyJob(likelihood, problem.box, point, point, nuisances.nominal, (0, 0))
    pulls = rng.standard_normal((20 * experiments, len(nuisances.nominal))) * nuisances.is_pull
    thetas = nuisances.nominal + drawn * pulls
    # Pulls that make a yield negative are outside the model, so they cannot be the truth.
    is_valid = likelihood.rates(np.tile(m, (len(thetas), 1)), thetas).min(axis=1) >= 0

    def sample(theta, count):
        return likelihood.sample(m, theta, rng, count)

    def statistic(data):
        return np.concatenate(
            [job.rows(part)[:, 0] for part in np.array_split(data, len(data) // 400 + 1)]
        )

    def accepts(truths):
        """For each experiment in ``truths``, whether toys at its nuisance parameters accept."""
        hits = dict.fromkeys(truths, 0)
        for count in ROUNDS:
            if waiting := [i for i in hits if hits[i] < ENOUGH]:
                toys = statistic(np.vstack([sample(truths[i], count) for i in waiting]))
                for i, own in zip(waiting, toys.reshape(-1, count), strict=True):
                    hits[i] += np.sum(own >= q[i] - TIE_TOLERANCE)
        return np.array([hits.get(i, 0) >= ENOUGH for i in range(experiments)])

    data = np.vstack([sample(theta, 1) for theta in thetas[is_valid][:experiments]])
    if method != "toys":
        pvalues = replace(job, refit=True).rows(data)[:, 1 + (method == "corrected")]
        return pvalues > 0.05, pvalues > 0.05
    conditional, free = job.fits(data)
    q = np.maximum(conditional.deviance - free.deviance, 0.0)
    # An experiment whose fit finds no valid yields counts as excluded.
    valid = np.isfinite(q)
    plain, seconds = accepts({i: conditional.x[i, 1:] for i in np.flatnonzero(valid)}), {}
    for i in np.flatnonzero(~plain & valid):
        fit = Fit(likelihood, point, conditional.x[i, 1:], conditional.deviance[i])
        if second := second_truth(replace(problem, data=data[i]), fit):
            seconds[i] = second.theta
    return plain, plain | accepts(seconds)
