"""The distribution of q in weighted toys: importance sampling, from the bulk to the far tail.

Toys come in batches from a series of stages. Stage 0 is the hypothesis itself, and each later one
is tilted farther into the tail of q. A p-value takes the stages up to the first whose toys often
exceed the observed q, and then more batches until it is precise enough. All these toys count as one
sample of the mixture of their stages (the balance heuristic of Veach and Guibas; see chapter 9 of
Owen, Monte Carlo theory, methods and examples). A poor stage therefore costs precision, and not
accuracy. Which batches a p-value takes depends on its q alone, not on what was asked before.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pyhf_eft.distributions.base import Distribution, Estimate
from pyhf_eft.distributions.empirical import TIE
from pyhf_eft.polynomial import Array

#: A batch is chosen evenly from this many times as many toys, ranked by a cheap prediction of q.
#: That lowers the variance by up to the same factor.
CANDIDATES = 8
#: A stage is far enough out if this share of its toys reaches the threshold.
_OFTEN = 0.2
#: If fewer toys than this of the last stage reach the threshold, there is only a bound.
_FEWEST = 5
#: The aim is the error of plain toys. Below the first p-value it is their relative error there,
#: which is 0.03σ at 5σ for 2000 toys. Above the second, which decides nothing, it is their error
#: there.
_SMALL_PVALUE, _LARGE_PVALUE = 0.02, 0.5
#: A variance may exceed its aim by this factor, since it is uncertain itself.
_ENOUGH = 1.2
#: An error cannot be trusted if one toy makes up more than this share of the p-value.
_LARGEST_SHARE = 0.25
#: The most rounds of adding batches. Each at most triples a stage, since its variance is rough.
_ROUNDS, _GROWTH = 8, 3
#: A p-value gets no more batches once it has this many toys for each plain one, or the second
#: number of toys if that is more.
_BUDGET, _LEAST_BUDGET = 1.25, 1200


class Sample(NamedTuple):
    """A row for each batch, stage by stage, with its toys in the order of their predicted q."""

    #: The number of batches of each stage.
    counts: tuple[int, ...]
    #: q is NaN where a fit failed, and such a toy has the weight 0.
    q: Array
    #: The probability that each toy stands for.
    weights: Array

    def beyond(self, t: float) -> Array:
        """The weights of the toys above t, and 0 for the others."""
        return self.weights * (self.q > t)

    def quantile(self, p: float) -> float:
        """The least q of a toy above which the weights sum to p or less."""
        q, weights = self.q[self.weights > 0], self.weights[self.weights > 0]
        order = np.argsort(-q)
        place = int(np.searchsorted(np.cumsum(weights[order]), p * (1 + 1e-9), side="right"))
        return float(q[order[min(place, len(q) - 1)]])

    def variances(self, t: float) -> Array:
        """What each stage adds to the variance of P(q > t).

        Neighbours in a batch have nearly the same prediction, so their differences show the
        variance of the choice among the candidates. Those themselves are a plain random sample.
        """
        terms = self.beyond(t)
        choice = np.mean(np.diff(terms) ** 2, axis=1) / 2
        each = terms.shape[1] * ((1 - 1 / CANDIDATES) * choice + terms.var(axis=1) / CANDIDATES)
        # Toys that all agree prove no more than that about one in their number would not.
        each += (np.sum(terms**2) / max(terms.sum(), 1e-300)) ** 2 / (2 * len(each))
        return np.add.reduceat(each, np.cumsum([0, *self.counts[:-1]]))

    @property
    def last_stage(self) -> Array:
        """q in the first batch of the last stage, from the highest down, without failed toys."""
        q = self.q[-self.counts[-1]]
        return -np.sort(-q[~np.isnan(q)])


class Stages(Protocol):
    """Where the toys come from."""

    #: The number of toys whose fit was tried so far, and of those whose fit failed.
    fitted: int
    failed: int

    def has(self, stage: int) -> bool:
        """Whether this stage exists, given that the ones before it do."""

    def sample(self, counts: Sequence[int]) -> Sample:
        """The first so many batches of each stage."""


class Weighted(Distribution):
    """A p-value is as precise as that of ``plain`` toys, and more so in the tail.

    ``typical`` is the q whose toys give random values, and a rough curve without further fits.
    """

    name = "toys"
    sampled = True

    def __init__(self, stages: Stages, plain: float, typical: float) -> None:
        self.stages, self._plain, self._typical = stages, plain, typical
        self._samples: dict[float, Sample] = {}
        #: The p-values given so far whose weights cannot be trusted.
        self.doubtful: list[Estimate] = []

    def estimate(self, q: float) -> Estimate:
        if q <= TIE:
            return Estimate(1.0)
        t = q - TIE
        sample = self._for(t)
        if q == math.inf and not np.any(sample.q == q):
            return Estimate(0.0)
        highest = sample.last_stage[:_FEWEST]
        is_bound = len(sample.counts) > 1 and highest[-1] < t
        t = min(highest[-1] - TIE if is_bound else t, np.finfo(float).max)
        p, error = min(float(sample.beyond(t).sum()), 1.0), math.sqrt(sample.variances(t).sum())
        if is_bound or not p:
            bound = min(p + 2 * error, 1.0) if p else 3 / sample.q.size
            return Estimate(bound, bound, True)
        if self._lumpiness(sample, t) > 1 or error**2 > 4 * self._aim(p):
            self.doubtful.append(Estimate(p, error))
        return Estimate(p, error)

    def pvalue(self, q: float) -> float:
        return self.estimate(q).value

    def error(self, q: float) -> float:
        return self.estimate(q).error

    def rough_sf(self, q: Sequence[float]) -> list[float]:
        """``sf`` from the toys of the typical q alone."""
        sample = self._for(self._typical - TIE)
        return [float(sample.beyond(t).sum() / sample.weights.sum()) for t in q]

    def _sf(self, t: float) -> float:
        return min(float(self._for(t).beyond(t).sum()), 1.0)

    def _isf(self, p: float) -> float:
        return self._gather(lambda sample: sample.quantile(p) - TIE).quantile(p)

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        _, q, weights = self._for(self._typical - TIE)
        return rng.choice(q.ravel(), count, p=weights.ravel() / weights.sum())

    def _for(self, t: float) -> Sample:
        if t not in self._samples:
            finite = min(t, np.finfo(float).max)
            self._samples[t] = self._gather(lambda _: finite)
        return self._samples[t]

    def _gather(self, threshold: Callable[[Sample], float]) -> Sample:
        """The toys for P(q > t), where the toys so far may say what t is."""
        sample = self.stages.sample([1])
        while np.mean(sample.last_stage > threshold(sample)) < _OFTEN:
            if not self.stages.has(len(sample.counts)):
                break
            sample = self.stages.sample([*sample.counts, 1])
        for _ in range(_ROUNDS):
            counts = self._wanted(sample, threshold(sample))
            if counts == sample.counts:
                break
            sample = self.stages.sample(counts)
        return sample

    def _wanted(self, sample: Sample, t: float) -> tuple[int, ...]:
        """The batches of each stage that would reach the aim at the least cost (Neyman)."""
        counts, variances = np.array(sample.counts), sample.variances(t)
        room = max(_BUDGET * self._plain, _LEAST_BUDGET) / sample.q.shape[1] - counts.sum()
        if t < 0 or room < 1 or np.sum(sample.last_stage > t) < _FEWEST:
            return sample.counts
        aim = self._aim(float(sample.beyond(t).sum()))
        excess = max(variances.sum() / (_ENOUGH * aim), self._lumpiness(sample, t))
        if excess <= 1:
            return sample.counts
        wanted = counts.copy()
        for _ in range(int(room)):
            gains = variances * counts / (wanted * (wanted + 1)) * (wanted < _GROWTH * counts)
            if variances @ (counts / wanted) <= variances.sum() / excess or not gains.any():
                break
            wanted[gains.argmax()] += 1
        return tuple(wanted.tolist())

    def _aim(self, p: float) -> float:
        """The variance to aim for."""
        like = min(max(p, _SMALL_PVALUE), _LARGE_PVALUE)
        return like * (1 - like) / self._plain * min(p / like, 1.0) ** 2

    @staticmethod
    def _lumpiness(sample: Sample, t: float) -> float:
        """The largest share of one toy in P(q > t), over the largest that can be trusted."""
        terms = sample.beyond(t)
        return float(terms.max() / terms.sum()) / _LARGEST_SHARE
