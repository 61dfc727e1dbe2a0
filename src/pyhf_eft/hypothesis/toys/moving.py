"""Use toys that were fitted at one tested point for another point nearby.

Each toy is weighted by its likelihood at the new truth, over that at the old one (L. Berns,
arXiv:2303.11290). Its free fit holds at any point, and its conditional fit starts from the known
one, which takes a fifth of the time of a new toy or less.

Within a cell even that is done only at the two ends. Between them, the difference of each toy's q
from the observed q is interpolated by a parabola, which is exact in the Gaussian limit.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from pyhf_eft.distributions.weighted import Plan, Sample
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.hypothesis.toys.job import ToyJob
from pyhf_eft.hypothesis.toys.tilting import TiltedToys
from pyhf_eft.polynomial import Array

#: Jumps of the p-value below this are ignored. They are less than half the error of 2000 toys at
#: p = 0.05.
_MAX_IGNORED_JUMP = 0.002


def has_jumps(fit: Fit) -> bool:
    """Whether toys near this fit repeat their outcomes often enough for the p-value to jump."""
    if not fit.likelihood.counts or math.isinf(fit.deviance):
        return False
    information = fit.information
    # This is the probability that two toys have the same counts, and so the size of a usual jump.
    jump = np.prod(special.i0e(2 * np.maximum(information.rates, 0.0)))
    # Auxiliary data smear the counts. Gaussian smearing with this variance, in events squared,
    # damps a pattern with a period of one event by the factor exp(−2π² variance).
    effects = np.append(np.sum(information.shared**2, axis=0), information.local**2)
    variance = np.sum(effects[information.prior > 0] / information.prior[information.prior > 0])
    return bool(jump * math.exp(-2 * math.pi**2 * variance) > _MAX_IGNORED_JUMP)


class MovingToys:
    """The ``toys`` of a site, at which the conditional fit to the observed data is ``fit``."""

    def __init__(self, toys: TiltedToys, fit: Fit) -> None:
        self.toys, self._fit = toys, fit
        #: The deviance of each toy of a batch at other points, or NaN where it is not known yet.
        self._deviances: dict[tuple[tuple[float, ...], tuple[int, int]], Array] = {}

    @single_threaded
    def sample(self, plan: Plan, fit: Fit, truth: Fit, ends: Sequence[Fit] = ()) -> Sample:
        """A plan's toys at the point of the conditional ``fit``, for data generated at ``truth``.

        ``ends`` are the conditional fits at the ends of the cell, if there is one.
        """
        old, sample = self.toys.job, plan.stitched(self.toys)
        new = replace(old, point=fit.c[: len(old.point)], c=truth.c, theta=truth.theta)
        (data, records), weights = self.toys.toys(plan), sample.weights.flatten()
        is_used = weights > 0
        if not np.array_equal(new.asimov, old.asimov):
            logs = old.likelihood.noise.log_ratios(data[is_used], new.asimov[None], old.asimov)
            weights[is_used] *= np.exp(logs[:, 0])
        deviance = np.full(len(data), np.nan)
        # Ties between toys and the observed data have a real probability if the p-value jumps.
        if ends and not has_jumps(self._fit):
            deviance = self._interpolated(plan, is_used, fit, ends)
        if (is_open := is_used & ~np.isfinite(deviance)).any():
            deviance[is_open] = self._at(plan, is_open, fit)[is_open]
        # The other toys keep their q, from which a bound on a probability beyond all is found.
        q = np.where(is_used, new.q_of(deviance, records[:, 2], records[:, 3]), records[:, 0])
        weights /= 1.0 if sample.stage else weights.sum()
        return Sample(sample.stage, q.reshape(sample.q.shape), weights.reshape(sample.q.shape))

    def _interpolated(self, plan: Plan, is_wanted: Array, fit: Fit, ends: Sequence[Fit]) -> Array:
        knots = [self._fit, *ends]
        powers = np.vander([one.c[0] - fit.c[0] for one in knots])
        shares = np.linalg.solve(powers.T, np.eye(len(knots))[-1])
        with np.errstate(invalid="ignore"):
            excess = [self._at(plan, is_wanted, one) - one.deviance for one in knots]
            return fit.deviance + shares @ excess

    def _at(self, plan: Plan, is_wanted: Array, fit: Fit) -> Array:
        """The deviances of a plan's toys at the point of a fit. Those not wanted may be NaN."""
        (data, records), job = self.toys.toys(plan), self.toys.job
        point = fit.c[: len(job.point)]
        if np.array_equal(point, job.point):
            return records[:, 1]
        keys, unknown = (
            [(tuple(point.tolist()), label) for label in plan.labels],
            np.nan * data[:, 0],
        )
        batches = zip(keys, np.split(unknown, len(keys)), strict=True)
        found = np.concatenate([self._deviances.get(key, empty) for key, empty in batches])
        if len(rows := np.flatnonzero(is_wanted & np.isnan(found))):
            there = replace(job, point=point, c=fit.c, theta=fit.theta)
            known = records[rows, 4 : 4 + len(fit.x)]
            found[rows] = _refitted(there, known, data[rows], fit.x - self._fit.x)
            self._deviances.update(zip(keys, np.split(found, len(keys)), strict=True))
        return found


def _refitted(job: ToyJob, known: Array, data: Array, shift: Array) -> Array:
    """The deviance of each toy's conditional fit, from its ``known`` fit at another point.

    Between the two points, the fit to the observed data moves by ``shift``, to that of the job.
    """
    likelihood, nuisances, size = job.likelihood, job.likelihood.nuisances, len(job.c)
    _, first, which = np.unique(data, axis=0, return_index=True, return_inverse=True)
    known, data = known[first], data[first]
    own = np.broadcast_to(np.append(job.c, job.theta), known.shape)
    lower, upper = (
        np.append(job.box.lower, nuisances.lower),
        np.append(job.box.upper, nuisances.upper),
    )
    starts = np.clip([known + shift, known, own], lower, upper)
    starts[..., : len(job.point)] = job.point
    values = np.array(
        [
            likelihood.deviance(likelihood.basis.monomials(x[:, :size]), x[:, size:], data)[0]
            for x in starts
        ]
    )
    if known.shape[1] == len(job.point):
        return values[0, which.ravel()]
    return job.refitted(starts[values.argmin(axis=0), np.arange(len(data))], data)[which.ravel()]
