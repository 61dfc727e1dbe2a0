"""Run the toys of one tested point: all of them, or only those that matter."""

from __future__ import annotations

import functools
import math

import numpy as np

from pyhf_eft.distributions.stratified import GENERATED, LEAST_GENERATED, Stratified
from pyhf_eft.execution.digest import digest
from pyhf_eft.execution.runner import Runner
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.hypothesis.toys.job import BATCH, Side, ToyJob
from pyhf_eft.polynomial import Array

#: Where toys are chosen, they are generated in batches of this size, and fitted in the second.
_GENERATED_BATCH, _FITTED_BATCH = 1000, 400
#: The share of a plain run that is usually fitted then. It only paces the progress bar.
_USUAL_SHARE = 0.5


class Toys:
    """Toys generated at the fit ``truth`` and tested at ``point``; see :class:`ToyJob`.

    ``entropy`` is the seed, and the number of a stream of random numbers.
    """

    def __init__(
        self,
        problem: Problem,
        runner: Runner,
        point: Array,
        truth: Fit,
        entropy: tuple[int, int],
        side: Side | None = None,
        refit: bool = False,
    ) -> None:
        likelihood, self._runner = problem.likelihood, runner
        self._job = ToyJob(
            likelihood, problem.box, point, truth.c, truth.theta, entropy, side, refit
        )
        self._description = f"toys at {problem.describe(point)}"
        # The key holds inputs only: fitted values differ in their last digits between machines.
        self._key = (
            problem.roles,
            point,
            truth.c[problem.mask],
            entropy[1],
            side and side.tilde,
            refit,
        )

    def fit_all(self, count: int, weight: float = 1.0) -> Array:
        """One row for each of so many toys. ``weight`` is their share in the progress."""
        sizes = [min(BATCH, count - first) for first in range(0, count, BATCH)]
        tasks = {label: label for label in enumerate(sizes)}
        with self._runner.progress.stage(self._description, weight):
            return self._runner.table(lambda: digest(*self._key), self._job.run, tasks, weight)

    def fit_some(self, plain: float, weight: float = 1.0) -> Stratified:
        """Their distribution, with the error that so many plain toys would have."""
        count = max(math.ceil(GENERATED * plain), LEAST_GENERATED)
        batches = range(math.ceil(count / _GENERATED_BATCH))
        predicted = [self._job.approximate(_generated(self._job, batch)) for batch in batches]
        fit = functools.partial(self._fit, weight / (_USUAL_SHARE * plain))
        return Stratified(np.concatenate(predicted)[:count], fit, plain)

    def _fit(self, weight: float, toys: Array) -> Array:
        batches, rows = np.divmod(toys, _GENERATED_BATCH)
        data = np.vstack(
            [_generated(self._job, b)[rows[batches == b]] for b in np.unique(batches).tolist()]
        )
        parts = np.array_split(data, math.ceil(len(data) / _FITTED_BATCH))
        tasks = {(number, len(part)): part for number, part in enumerate(parts)}
        with self._runner.progress.stage(self._description, weight * len(toys)):
            return self._runner.table(
                lambda: digest(*self._key, toys), self._job.rows, tasks, weight * len(toys)
            )[:, 0]


@functools.lru_cache(maxsize=12)
def _generated(job: ToyJob, batch: int) -> Array:
    """Those of the last point are kept, since several rounds choose among them."""
    return job.data(batch, _GENERATED_BATCH)
