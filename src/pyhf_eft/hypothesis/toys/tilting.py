"""The stages of ``auto``'s toys, each tilted farther into the tail of q than the one before.

q is a log likelihood ratio between two fits. Near a data set it therefore rises linearly, with
slopes that those fits give. A stage is a mixture of tilts of the data's means along the slopes of
the toys with the highest q in the stage before, as in population Monte Carlo. The tilts need not
be predictions of the model, so they reach a deficit too, and they follow every direction from
which high values of q come. ``distributions/weighted.py`` says how the stages are used.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pyhf_eft.distributions.empirical import TIE
from pyhf_eft.distributions.weighted import CANDIDATES, Sample
from pyhf_eft.exceptions import FitError
from pyhf_eft.hypothesis.toys.job import ToyJob
from pyhf_eft.polynomial import Array

#: How far each stage lies from the hypothesis, in standard deviations. The first tilt suits a
#: p-value of 0.05, and the others are near enough for neighbours to share many toys.
DISTANCES = (0.0, 2.0, 3.5, 5.0, 6.5, 8.0)
#: The toys of a batch. They are enough to steer the next stage, and an easy p-value needs no more.
_BATCH = 104
#: So many toys with the highest q give the tilts of the next stage.
_PARENTS = 24
#: So many bins are tried with one event more. A batch would not show such an event in a bin
#: that expects far less than one, and yet it can make up most of a tail.
_RARE_EVENTS = 7
#: The share of a stage that follows smoothed slopes. The rest follows each toy's own, which keeps
#: a direction that smoothing would merge with its neighbours.
_SMOOTHED = 0.8

#: The stage of a batch, and its number there.
_Label = tuple[int, int]


class _Stage(NamedTuple):
    """The means of each tilt, and its probability."""

    means: Array
    shares: Array


class _Batch(NamedTuple):
    """Which candidates were fitted, their q, and ln L(stage) − ln L(hypothesis) of some stages."""

    chosen: Array
    q: Array
    log_ratios: dict[int, Array]


class TiltedToys:
    """The toys of a job, fitted when they are first asked for.

    ``fit`` gives q for batches of data sets. The ``observed`` data steer the tilts as toys do.
    """

    def __init__(
        self, job: ToyJob, observed: Array, fit: Callable[[Mapping[_Label, Array]], Array] | None
    ) -> None:
        self._job, self._observed, self._fit = job, observed, fit
        self._noise = job.likelihood.noise
        self._stages: list[_Stage | None] = [_Stage(job.asimov[None], np.ones(1))]
        self._batches: dict[_Label, _Batch] = {}
        self.fitted = self.failed = 0

    def __getstate__(self) -> dict[str, object]:
        """A copy fits further toys in its own process, without workers or a checkpoint."""
        return {**vars(self), "_fit": None}

    def has(self, stage: int) -> bool:
        """Whether this stage exists, given that the ones before it do."""
        if stage == len(self._stages):
            self._stages.append(self._next_stage() if stage < len(DISTANCES) else None)
        return self._stages[stage] is not None

    def sample(self, counts: Sequence[int]) -> Sample:
        """The first so many batches of each stage."""
        labels = [(stage, number) for stage, count in enumerate(counts) for number in range(count)]
        self._add([label for label in labels if label not in self._batches])
        q = np.array([self._batches[label].q for label in labels])
        fitted = np.bincount([stage for stage, _ in labels], np.sum(~np.isnan(q), axis=1))
        if not fitted.all():
            raise FitError(f"the fits of all {_BATCH} toys of a batch failed")
        logs = np.array([self._log_ratios(label, len(counts)) for label in labels])
        weights = np.exp(-special.logsumexp(logs, axis=1, b=fitted[:, None]))
        return Sample(tuple(counts), q, np.where(np.isnan(q), 0.0, weights))

    def _add(self, labels: list[_Label]) -> None:
        """Rank the candidates of each batch, and fit one of every few at random."""
        chosen, data = [], []
        for label in labels:
            candidates, rng = self._candidates(label)
            ranks = CANDIDATES * np.arange(_BATCH) + rng.integers(CANDIDATES, size=_BATCH)
            chosen.append(np.argsort(self._job.approximate(candidates), kind="stable")[ranks])
            data.append(candidates[chosen[-1]])
        if not labels:
            return
        if self._fit:
            q = self._fit(dict(zip(labels, data, strict=True)))
        else:
            q = np.concatenate([self._job.rows(batch) for batch in data])
        self.fitted, self.failed = self.fitted + q.size, self.failed + int(np.isnan(q).sum())
        for label, toys, own, values in zip(
            labels, chosen, data, q.reshape(len(labels), _BATCH), strict=True
        ):
            known = [number for number, stage in enumerate(self._stages) if stage]
            self._batches[label] = _Batch(toys, values, {n: self._against(n, own) for n in known})

    def _candidates(self, label: _Label) -> tuple[Array, np.random.Generator]:
        stage, rng = self._stages[label[0]], np.random.default_rng([*self._job.entropy, *label, 1])
        assert stage
        tilts = np.searchsorted(np.cumsum(stage.shares[:-1]), rng.random(CANDIDATES * _BATCH))
        return self._noise.draw(stage.means[tilts], rng), rng

    def _data(self, label: _Label) -> Array:
        """The fitted toys of a batch. They are generated again, since all would fill the memory."""
        return self._candidates(label)[0][self._batches[label].chosen]

    def _log_ratios(self, label: _Label, stages: int) -> list[Array]:
        known = self._batches[label].log_ratios
        if missing := [number for number in range(stages) if number not in known]:
            data = self._data(label)
            known.update({number: self._against(number, data) for number in missing})
        return [known[number] for number in range(stages)]

    def _against(self, number: int, data: Array) -> Array:
        """ln L(stage) − ln L(hypothesis) of each data set."""
        stage = self._stages[number]
        assert stage
        logs = self._noise.log_ratios(data, stage.means, self._job.asimov)
        return special.logsumexp(logs, axis=1, b=stage.shares)

    def _next_stage(self) -> _Stage | None:
        """None if no data set has a q that could rise."""
        last, asimov = len(self._stages) - 1, self._job.asimov
        sample = self.sample([1] * (last + 1))
        q, weights = sample.q[-1], sample.weights[-1]
        highest = np.argsort(-q, kind="stable")[:_PARENTS]
        more_events = np.tile(asimov, (len(self._job.likelihood.bins), 1))
        more_events += np.eye(*more_events.shape) * (asimov > 0)
        likely = np.argsort(-self._job.approximate(more_events), kind="stable")[:_RARE_EVENTS]
        parents = np.vstack([self._data((last, 0))[highest], more_events[likely], self._observed])
        # The weights restore a direction that the stage has too few toys of. Their square root
        # also keeps directions that matter little here, but may do so farther out.
        shares = np.full(len(parents), np.median(np.sqrt(weights[highest])))
        shares[:_PARENTS] = np.sqrt(weights[highest])
        own_q, slopes = self._job.slopes(parents)
        is_kept = (own_q > TIE) & (shares > 0)
        is_kept[_PARENTS:] &= own_q[_PARENTS:] >= q[highest[-1]]
        if not is_kept.any():
            return None
        slopes, shares = slopes[is_kept], shares[is_kept] / shares[is_kept].sum()
        smooth = _smoothed(slopes, shares, self._noise.deviations(asimov))
        means = self._noise.tilted(asimov, np.vstack([slopes, smooth]), DISTANCES[last + 1])
        return _Stage(means, np.concatenate([(1 - _SMOOTHED) * shares, _SMOOTHED * shares]))


def _smoothed(slopes: Array, shares: Array, deviations: Array) -> Array:
    """Each row of slopes averaged with those that point the same way.

    The slopes of one toy also follow its own noise, above all that of non-linear nuisance
    parameters. Far out, tilts along those would miss most of the tail.
    """
    lengths = np.linalg.norm(slopes * deviations, axis=1, keepdims=True) + 1e-300
    unit = slopes * deviations / lengths
    closeness = np.maximum(unit @ unit.T, 0.0) ** 2 * shares
    closeness /= closeness.sum(axis=1, keepdims=True) + 1e-300
    return lengths * (closeness @ (slopes / lengths))
