"""What the minima that toys miss do to a p-value, measured by fitting each from more starts."""

import numpy as np

from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.toys.job import BATCH, ToyJob

#: The most evaluations of one start. A fit that converges at all takes a tenth of that.
EVALUATIONS = 100


def missed_minima(problem, point, toys, starts=20, share=1.0):
    """The share of the toys with a lower minimum, the mean change of q, and what p = 5% becomes.

    To save time, only the ``share`` of the toys with the highest q may be fitted again. The first
    two numbers are then about those.
    """
    likelihood, fitter, truth = problem.likelihood, problem.fitter, Profile(problem).at(point)
    job = ToyJob(likelihood, problem.box, point, truth.c, truth.theta, (0, 0))
    batches = [job.data(batch) for batch in range(toys // BATCH)]
    fits, data = [job.fits(batch) for batch in batches], np.vstack(batches)
    before = np.hstack([[held.deviance, free.deviance] for held, free in fits])
    before[1] = before.min(axis=0)
    # Values of q can be tied, so the p-value is measured as a change from its own level.
    critical = np.quantile(before[0] - before[1], 0.95, method="lower") + 1e-3
    chosen = np.sort(np.argsort(before[1] - before[0])[: round(share * len(data))])
    before, data = before[:, chosen], data[chosen]

    rng, after, nuisances = np.random.default_rng(1), before.copy(), likelihood.nuisances
    is_pull = nuisances.constrained & (nuisances.lower < 0)
    tested = Box(
        *(np.where(problem.mask, truth.c, b) for b in (problem.box.lower, problem.box.upper))
    )
    for _ in range(starts):
        size = np.maximum(np.abs(truth.c), fitter.scale) * 10 ** rng.uniform(-1, 1, (len(data), 1))
        pulls = data[:, likelihood.constraints.slot] + rng.standard_normal(
            (len(data), len(is_pull))
        )
        x = np.hstack(
            [size * rng.standard_normal(size.shape), np.where(is_pull, pulls, truth.theta)]
        )
        for depths, box in zip(after, (tested, problem.box), strict=True):
            np.minimum(depths, fitter.rough(x, box, data, EVALUATIONS).deviance, out=depths)
    old, new = before[0] - before[1], after[0] - after.min(axis=0)
    p = 0.05 + share * (np.mean(new > critical) - np.mean(old > critical))
    return np.mean(np.any(after < before - 1e-3, axis=0)), np.mean(new - old), p
