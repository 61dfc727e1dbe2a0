"""The distribution of q in weighted toys: importance sampling, from the bulk to the far tail.

Toys come in batches from a series of sampling distributions, called stages. Stage 0 is the
hypothesis itself, and each later one is tilted farther into the tail of q. A p-value tries the
stages until the toys of one often exceed the observed q. It then uses the best stage, with as many
batches as its precision needs. Which batches it uses depends on its q alone, and not on what was
computed before.

Each toy is weighted by its likelihood under the hypothesis, over that under its stage. For a given
stage and number of toys the estimate is then unbiased, however poor the stage is (Owen, *Monte
Carlo theory, methods and examples*, chapter 9). But the stage and the number are chosen from those
same toys, which can leave a small bias. Only the toys of the chosen stage are counted, since the
earlier ones have steered it.
"""

from __future__ import annotations

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from pyhf_eft.distributions.base import Distribution, Estimate
from pyhf_eft.distributions.empirical import TIE_TOLERANCE
from pyhf_eft.polynomial import Array

#: Each toy is drawn from this many candidates of similar predicted q, which is stratified sampling.
#: It lowers the variance by up to the same factor, and the predictions are cheap beside a fit.
CANDIDATES_PER_TOY = 8
#: A stage is far enough out if this share of its first batch exceeds the threshold. With a smaller
#: share, the next stage is tried too.
_MIN_SHARE_ABOVE = 0.15
#: If no stage has this many toys above the threshold in its first batch, the result is only a
#: bound. Fewer toys do not show their own error.
_MIN_TOYS_ABOVE = 5
#: Below this p-value, the aim is the relative error that plain toys have here. For 2000 toys that
#: is 0.03σ at 5σ.
_MIN_PVALUE_AT_PLAIN_ERROR = 0.02
#: Above this p-value, the aim is the error that plain toys have here. Such a value decides nothing,
#: so it need not become more precise as it nears 1.
_MAX_PVALUE_AT_PLAIN_ERROR = 0.5
#: A variance may exceed its aim by this factor, since it is itself only an estimate. A factor of
#: 1.2 raises the error by a tenth.
_MAX_VARIANCE_EXCESS = 1.2
#: The error is not trusted if one toy makes up more than this share of the p-value. The result then
#: rests on about four toys, and larger weights may not have been seen.
_MAX_SHARE_OF_ONE_TOY = 0.25
#: The number of batches grows by at most this factor at a time, since a few of them give only a
#: rough variance.
_MAX_BATCH_GROWTH = 3
#: The chosen stage gets at most this many toys for each plain one that was asked for, rounded up to
#: whole batches. That bounds the time if the stage is poor. The first batches of the other stages
#: come on top.
_MAX_TOYS_PER_PLAIN_TOY = 1.25
#: The budget is at least this many toys, so that a rough p-value can still dilute a large weight.
_MIN_TOY_BUDGET = 1200
#: Where stages are stitched together, this share of a stage with the lowest q is left to the stage
#: before. It holds the toys that were drawn from that stage anyway, whose weights are the largest.
_UNUSED_SHARE = 0.2


class Sample(NamedTuple):
    """The toys of one stage, with a row for each batch, in the order of their predicted q."""

    stage: int
    #: q is NaN where a fit failed, and such a toy has the weight 0.
    q: Array
    #: The probability that each toy stands for.
    weights: Array

    def beyond(self, t: float) -> Array:
        """The weights of the toys above t, and 0 for the others."""
        return self.weights * (self.q > t)

    def sf(self, t: float) -> float:
        """P(q > t)."""
        return min(float(self.beyond(t).sum()), 1.0)

    def quantile(self, p: float) -> float:
        """The least q of a toy above which the weights sum to p or less."""
        q, weights = self.q[self.weights > 0], self.weights[self.weights > 0]
        order = np.argsort(-q)
        place = int(np.searchsorted(np.cumsum(weights[order]), p * (1 + 1e-9), side="right"))
        return float(q[order[min(place, len(q) - 1)]])

    def variance(self, t: float) -> float:
        """The variance of P(q > t).

        It has two parts. Neighbours in a batch have nearly the same predicted q, so their
        differences show the variance from choosing among the candidates. The candidates themselves
        are a plain random sample.
        """
        terms = self.beyond(t)
        # The weights of stage 0 are scaled to a sum of 1, so only their spread around p counts.
        spread = terms if self.stage else terms - self.weights * terms.sum()
        choice = np.mean(np.diff(spread) ** 2) / 2
        variance = terms.size * (
            (1 - 1 / CANDIDATES_PER_TOY) * choice + spread.var() / CANDIDATES_PER_TOY
        )
        # If all n toys agree, about one in n could still differ. The last term allows for that.
        return float(variance + (np.sum(terms**2) / max(terms.sum(), 1e-300)) ** 2 / 2)

    def reaching(self, t: float) -> int:
        """The number of toys above t in the first batch."""
        return int(np.sum(self.q[0] > t))

    def estimate(self, q: float, toys_above: int) -> Estimate:
        """P(q ≥ this value), or a bound on it if too few toys are above."""
        t = _below(q)
        if q == math.inf and not self.sf(t):
            return Estimate(0.0)
        if toys_above < _MIN_TOYS_ABOVE:
            bound = self.bound()
            return Estimate(bound, bound, True)
        return Estimate(self.sf(t), math.sqrt(self.variance(t)))

    def effective(self, t: float) -> float:
        """The number of toys with equal weights that are worth as much as those above t (Kish)."""
        terms = self.beyond(t)
        return float(1 / np.sum((terms / terms.sum()) ** 2))

    @property
    def reach(self) -> float:
        """The highest q that enough toys of the first batch reach."""
        return float(-np.sort(-self.q[0])[_MIN_TOYS_ABOVE - 1])

    def bound(self) -> float:
        """Return an approximate upper bound on the probability of a q that too few toys reach.

        It is the probability at ``reach``, plus twice its error.
        """
        t = _below(self.reach)
        return min(self.sf(t) + 2 * math.sqrt(self.variance(t)), 1.0)

    def suits(self, t: float) -> bool:
        """Whether this stage is far enough out for P(q > t)."""
        return self.reaching(t) >= _MIN_SHARE_ABOVE * self.q.shape[1]


class Stages(Protocol):
    """The source of the toys, which is ``hypothesis.toys.tilting.TiltedToys``."""

    def has(self, stage: int) -> bool:
        """Whether this stage exists, given that the ones before it do."""

    def sample(self, stage: int, batches: int) -> Sample:
        """Return the first batches of a stage."""


class Aim(NamedTuple):
    """The precision that a p-value aims for."""

    #: The number of plain toys whose error is aimed for; see ``aimed_variance``.
    plain: float
    #: A p-value below this decides nothing, so the absolute error of this one is enough for it.
    floor: float = 0.0

    def variance(self, p: float) -> float:
        """The variance to aim for."""
        return aimed_variance(max(p, self.floor), self.plain)

    def weight_excess(self, sample: Sample, t: float) -> float:
        """The largest weight in P(q > t), divided by the largest that is trusted."""
        terms = sample.beyond(t)
        return float(terms.max() / max(terms.sum(), self.floor)) / _MAX_SHARE_OF_ONE_TOY


class Plan(NamedTuple):
    """The toys that some p-values need: the number of batches of each stage, from stage 0 on."""

    batches: tuple[int, ...]
    #: The last stage counts from this q on at the latest.
    threshold: float

    @property
    def labels(self) -> list[tuple[int, int]]:
        """The stage and the number of each batch, with the last stage first."""
        stages = reversed(list(enumerate(self.batches)))
        return [(stage, number) for stage, count in stages for number in range(count)]

    def joined(self, other: Plan) -> Plan:
        """The plan that serves the p-values of both."""
        pairs = itertools.zip_longest(self.batches, other.batches, fillvalue=0)
        farthest = max(self, other, key=lambda one: (len(one.batches), -one.threshold))
        return Plan(tuple(map(max, pairs)), farthest.threshold)

    def stitched(self, stages: Stages) -> Sample:
        """One sample for the whole range of q, in which each stage counts for a part of it."""
        samples = [stages.sample(stage, count) for stage, count in enumerate(self.batches)]
        starts = [np.nanquantile(one.q[0], _UNUSED_SHARE, method="lower") for one in samples[1:]]
        edges = [-np.inf, *np.minimum(np.maximum.accumulate(starts), self.threshold), np.inf]
        weights = [
            one.weights * ((one.q > low) & (one.q <= high))
            for one, (low, high) in zip(samples, itertools.pairwise(edges), strict=True)
        ]
        q = np.vstack([one.q for one in reversed(samples)])
        return Sample(len(samples) - 1, q, np.vstack(weights[::-1]))


class _Toys(Distribution):
    """A distribution from weighted toys."""

    name = "toys"
    has_toys = True
    sampled = True
    _aim: Aim

    @abstractmethod
    def _for(self, t: float) -> Sample:
        """The toys for P(q > t)."""

    def is_doubtful(self, q: float) -> bool:
        """Whether one toy dominates the p-value, or its error is over twice its aim."""
        found = self.estimate(q)
        if found.is_bound or not found.error:
            return False
        is_imprecise = found.error**2 > 4 * self._aim.variance(found.value)
        return is_imprecise or self._aim.weight_excess(self._for(_below(q)), _below(q)) > 1

    def pvalue(self, q: float) -> float:
        return self.estimate(q).value

    def error(self, q: float) -> float:
        return self.estimate(q).error

    def _sf(self, t: float) -> float:
        return self._for(t).sf(t)


class Fixed(_Toys):
    """The distribution from one sample, which ``make`` gives when it is first needed."""

    def __init__(self, make: Callable[[], Sample], aim: Aim) -> None:
        self._make, self._aim = make, aim
        self._estimates: dict[float, Estimate] = {}

    @cached_property
    def _sample(self) -> Sample:
        return self._make()

    def estimate(self, q: float) -> Estimate:
        if q <= TIE_TOLERANCE:
            return Estimate(1.0)
        if q not in self._estimates:
            above = int(np.count_nonzero(self._sample.beyond(_below(q))))
            self._estimates[q] = self._sample.estimate(q, above)
        return self._estimates[q]

    def _for(self, t: float) -> Sample:
        return self._sample

    def _isf(self, p: float) -> float:
        return self._sample.quantile(p)

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        return np.array([self._sample.quantile(p) for p in rng.random(count)])


class Weighted(_Toys):
    """The distribution from weighted toys, which fits as many of them as each p-value needs.

    ``observed`` is the q whose toys are fitted anyway, so that ``rough_sf`` can use them.
    """

    def __init__(self, stages: Stages, aim: Aim, observed: float) -> None:
        self.stages, self._aim, self._observed = stages, aim, observed
        self._samples: dict[float, Sample] = {}

    def estimate(self, q: float) -> Estimate:
        if q <= TIE_TOLERANCE:
            return Estimate(1.0)
        sample = self._for(_below(q))
        return sample.estimate(q, sample.reaching(_below(q)))

    def first_estimate(self, q: float) -> Estimate:
        """The p-value from no more than the first batch of each stage."""
        sample = self._chosen_stage(lambda _: _below(q))
        return sample.estimate(q, sample.reaching(_below(q)))

    def plan(self, q: float) -> Plan:
        """The toys that the p-value of this q needs."""
        sample = self._for(_below(q))
        return Plan((1,) * sample.stage + (len(sample.q),), _below(q))

    def around(self, q: float) -> Fixed:
        return Fixed(lambda: self.plan(q).stitched(self.stages), self._aim)

    def rough_sf(self, q: Sequence[float]) -> Array:
        """``sf`` at any values, from the toys that the observed p-value has needed."""
        return np.asarray(self.around(self._observed).sf(q))

    def _isf(self, p: float) -> float:
        return self._gather(lambda sample: _below(sample.quantile(p))).quantile(p)

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        batch = self.stages.sample(0, 1).q.size
        q = self.stages.sample(0, math.ceil(self._aim.plain / batch)).q
        return rng.choice(q[~np.isnan(q)], count)

    def _for(self, t: float) -> Sample:
        if t not in self._samples:
            self._samples[t] = self._gather(lambda _: t)
        return self._samples[t]

    def _chosen_stage(self, threshold: Callable[[Sample], float]) -> Sample:
        """The first batch of the stage that suits P(q > t) best.

        ``threshold`` gives t from the toys so far, since for a quantile it depends on them.
        """
        tried = [self.stages.sample(0, 1)]
        while not tried[-1].suits(threshold(tried[-1])) and self.stages.has(len(tried)):
            tried.append(self.stages.sample(len(tried), 1))
        usable = [one for one in tried if one.reaching(threshold(one)) >= _MIN_TOYS_ABOVE]
        if not usable:
            # A stage that reaches no farther than an earlier one has lost the tail.
            return max(tried, key=lambda one: one.reach)
        return max(usable, key=lambda one: one.effective(threshold(one)))

    def _gather(self, threshold: Callable[[Sample], float]) -> Sample:
        """Choose a stage, and fit enough of its toys for P(q > t)."""
        sample = self._chosen_stage(threshold)
        most = math.ceil(
            max(_MAX_TOYS_PER_PLAIN_TOY * self._aim.plain, _MIN_TOY_BUDGET) / sample.q.size
        )
        while (t := threshold(sample)) >= 0 and sample.reaching(t) >= _MIN_TOYS_ABOVE:
            batches, aim = (
                len(sample.q),
                _MAX_VARIANCE_EXCESS * self._aim.variance(sample.sf(t)),
            )
            excess = max(sample.variance(t) / aim, self._aim.weight_excess(sample, t))
            wanted = min(math.ceil(excess * batches), _MAX_BATCH_GROWTH * batches, most)
            if wanted <= batches:
                break
            sample = self.stages.sample(sample.stage, wanted)
        return sample


def aimed_variance(p: float, plain: float) -> float:
    """The variance to aim for in this p-value, given a number of plain toys."""
    like = min(max(p, _MIN_PVALUE_AT_PLAIN_ERROR), _MAX_PVALUE_AT_PLAIN_ERROR)
    return like * (1 - like) / plain * min(p / like, 1.0) ** 2


def _below(q: float) -> float:
    """The threshold above which lie the toys that tie with q or exceed it."""
    return min(q - TIE_TOLERANCE, float(np.finfo(float).max))
