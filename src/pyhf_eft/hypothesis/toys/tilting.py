"""Adaptive importance sampling for the toys of ``auto``, by exponential tilting of the data.

q is a log likelihood ratio between two fits. Near a given data set it is therefore nearly linear in
the data, with slopes that those fits give. Tilting the means of the data along such slopes produces
toys with a higher q.

The sampling goes in stages, as in population Monte Carlo (Cappé, Guillin, Marin and Robert, J.
Comput. Graph. Stat. 13 (2004) 907). Each stage is a mixture of tilts along the slopes of the toys
with the highest q in the stages before. The tilts need not be predictions of the model, so they
reach a deficit too. A direction that no toy has shown is sampled only rarely, so a far tail and its
error can both be underestimated. ``distributions/weighted.py`` computes p-values from the stages.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from pyhf_eft.distributions.empirical import TIE_TOLERANCE
from pyhf_eft.distributions.weighted import CANDIDATES_PER_TOY, Plan, Sample
from pyhf_eft.exceptions import FitError
from pyhf_eft.hypothesis.toys.directions import mixture
from pyhf_eft.hypothesis.toys.job import ToyJob
from pyhf_eft.polynomial import Array

#: The distance of each stage from the hypothesis, in standard deviations. The first tilt suits a
#: p-value of 0.05, and the others are near enough to each other to overlap.
STAGE_DISTANCES = (0.0, 2.0, 3.5, 5.0, 6.5, 8.0)
#: The toys in a batch. The first batch of a stage steers the next stage, so a larger one steers
#: better, but raises the least cost of a p-value. It is a multiple of the eight fits that are
#: evaluated together.
_BATCH = 104
#: The slopes of this many toys, those with the highest q, give the tilts of the next stage. As the
#: top quarter of a batch they lie about 1.3σ farther out, which is near the next stage.
_STEERING_TOYS = 24
#: The most bins that are also tried with one extra event. A batch would not show an event in a bin
#: that expects far less than one, although that can make up most of a tail. With the observed data,
#: they make the eight fits that are evaluated together.
_MAX_RARE_EVENT_BINS = 7
#: Those bins are chosen among this many with the fewest events, which bounds the memory.
_MAX_RANKED_BINS = 256
#: This share of a stage's toys is drawn from the stage before. No weight can then be more than ten
#: times what it was there (defensive importance sampling; Hesterberg, 1995).
_DEFENSIVE_SHARE = 0.1

#: The stage of a batch, and its number there.
_Label = tuple[int, int]


class _Stage(NamedTuple):
    """The probability of each tilt, and the means of the data there."""

    shares: Array
    means: Array


class _Batch(NamedTuple):
    """Each toy's data, record and weight, in the order of predicted q."""

    data: Array
    records: Array
    weights: Array

    @property
    def q(self) -> Array:
        return self.records[:, 0]


class TiltedToys:
    """The weighted toys of a job, which are fitted when they are first asked for.

    ``fit`` gives the records of batches of data sets. The ``observed`` data steer the tilts like
    one more toy.
    """

    def __init__(
        self, job: ToyJob, observed: Array, fit: Callable[[Mapping[_Label, Array]], Array] | None
    ) -> None:
        self.job, self._observed, self._fit = job, observed, fit
        self._noise = job.likelihood.noise
        #: The slopes that each stage has given. A stage without any is the last.
        self._slopes: list[Array] = []
        self._batches: dict[_Label, _Batch] = {}
        #: The number of toys whose fit was tried so far, and of those whose fit failed.
        self.fitted = self.failed = 0

    def __getstate__(self) -> dict[str, object]:
        """A copy fits further toys in its own process, without workers or a checkpoint."""
        return {**vars(self), "_fit": None}

    def has(self, stage: int) -> bool:
        """Whether this stage exists, given that the ones before it do."""
        if stage >= len(STAGE_DISTANCES):
            return False
        if stage > len(self._slopes):
            self._slopes.append(self._slopes_of(self._batches[stage - 1, 0]))
        return len(self._slopes[stage - 1]) > 0

    def sample(self, stage: int, batches: int) -> Sample:
        """Return the first batches of a stage."""
        labels = [(stage, number) for number in range(batches)]
        if missing := [label for label in labels if label not in self._batches]:
            self._add(missing, self._stage(stage))
        q = np.array([self._batches[label].q for label in labels])
        weights = np.array([self._batches[label].weights for label in labels])
        is_fitted = ~np.isnan(q)
        if np.sum(is_fitted[0]) < _STEERING_TOYS:
            raise FitError(f"the fits of {np.sum(~is_fitted[0])} of {_BATCH} toys failed")
        return Sample(stage, q, weights * is_fitted / is_fitted.sum())

    def toys(self, plan: Plan) -> tuple[Array, Array]:
        """The data and the records of a plan's toys, in the order of its ``stitched`` sample."""
        batches = [self._batches[label] for label in plan.labels]
        return np.vstack([one.data for one in batches]), np.vstack([one.records for one in batches])

    def _add(self, labels: list[_Label], stage: _Stage) -> None:
        drawn = {label: self._draw(label, stage) for label in labels}
        data = {label: toys for label, (toys, _) in drawn.items()}
        fit = self._fit or (lambda each: np.vstack(list(map(self.job.records, each.values()))))
        rows = fit(data)
        self.fitted += len(rows)
        self.failed += int(np.isnan(rows[:, 0]).sum())
        for (label, toys), records in zip(data.items(), np.split(rows, len(data)), strict=True):
            logs = self._noise.log_ratios(toys, stage.means, self.job.asimov)
            largest = logs.max(axis=1)
            weights = np.exp(-largest) / (np.exp(logs - largest[:, None]) @ stage.shares)
            by_rank = np.argsort(drawn[label][1])
            self._batches[label] = _Batch(toys[by_rank], records[by_rank], weights[by_rank])

    def _draw(self, label: _Label, stage: _Stage) -> tuple[Array, Array]:
        """Draw a stratified batch: rank many candidates by predicted q, and take an even spread.

        One toy is taken at random from each run of ``CANDIDATES_PER_TOY`` ranks. The result is the
        toys and their ranks. They come in random order, since the search tries further starts on
        the first toys before it spends them on all.
        """
        rng = np.random.default_rng([*self.job.entropy, *label, 1])
        tilts = np.searchsorted(
            np.cumsum(stage.shares[:-1]), rng.random(CANDIDATES_PER_TOY * _BATCH)
        )
        candidates = self._noise.draw(stage.means[tilts], rng)
        ranks = CANDIDATES_PER_TOY * rng.permutation(_BATCH) + rng.integers(
            CANDIDATES_PER_TOY, size=_BATCH
        )
        return candidates[np.argsort(self.job.approximate(candidates), kind="stable")[ranks]], ranks

    def _stage(self, number: int) -> _Stage:
        """Build the mixture of a stage. It is not cached, since it is large and a scan has many."""
        asimov = self.job.asimov
        if not number:
            return _Stage(np.ones(1), asimov[None])
        rng, distance = (
            np.random.default_rng([*self.job.entropy, number, 0, 2]),
            STAGE_DISTANCES[number],
        )
        deviations, before = self._noise.deviations(asimov), self._stage(number - 1)
        slopes, shares = mixture(self._slopes[:number], deviations, distance, rng)
        return _Stage(
            np.append(_DEFENSIVE_SHARE * before.shares, (1 - _DEFENSIVE_SHARE) * shares),
            np.vstack([before.means, self._noise.tilted(asimov, slopes, distance)]),
        )

    def _slopes_of(self, batch: _Batch) -> Array:
        """The slopes of a batch's highest toys, and of other likely data sets with as high a q."""
        asimov, bins = self.job.asimov, len(self.job.likelihood.bins)
        rarest = np.sort(np.argsort(np.abs(asimov[:bins]), kind="stable")[:_MAX_RANKED_BINS])
        more_events = asimov + (rarest[:, None] == np.arange(len(asimov))) * (asimov > 0)
        likely = np.argsort(-self.job.approximate(more_events), kind="stable")[
            :_MAX_RARE_EVENT_BINS
        ]
        highest = np.argsort(-batch.q, kind="stable")[:_STEERING_TOYS]
        others = np.vstack([more_events[likely], self._observed])
        records = np.vstack([batch.records[highest], self.job.records(others)])
        q, slopes = (
            records[:, 0],
            self.job.slopes(np.vstack([batch.data[highest], others]), records),
        )
        is_kept = q > TIE_TOLERANCE
        is_kept[_STEERING_TOYS:] &= q[_STEERING_TOYS:] >= -np.sort(-batch.q)[_STEERING_TOYS - 1]
        return slopes[is_kept]
