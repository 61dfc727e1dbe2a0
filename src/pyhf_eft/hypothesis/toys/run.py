"""Run the toys of one tested point, in parallel and with a checkpoint: plain or tilted ones."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np

from pyhf_eft.execution.digest import digest
from pyhf_eft.execution.runner import Runner
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.hypothesis.toys.job import BATCH, Side, ToyJob
from pyhf_eft.hypothesis.toys.tilting import TiltedToys
from pyhf_eft.polynomial import Array

#: The progress bar assumes that weighted toys need this share of the fits of plain ones. No result
#: depends on it.
_USUAL_SHARE = 0.25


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
        kind: type[ToyJob] = ToyJob,
    ) -> None:
        likelihood, self._runner, self._observed = problem.likelihood, runner, problem.data
        self._job = kind(likelihood, problem.box, point, truth.c, truth.theta, entropy, side, refit)
        self._description = f"toys at {problem.describe(point)}"
        # The key holds inputs only: fitted values differ in their last digits between machines.
        # The toys of the goodness of fit are generated at the best fit, which is no input.
        places = (point, truth.c[problem.mask]) if kind is ToyJob else (kind.__name__,)
        self._key = problem.roles, *places, entropy[1], side and side.tilde, refit

    def fit_all(self, count: int, weight: float = 1.0, first: int = 0) -> Array:
        """Fit the plain toys from ``first``, which starts a batch, up to ``count``.

        The result has a row for each. ``weight`` is for the progress bar.
        """
        labels = [(i // BATCH, min(BATCH, count - i)) for i in range(first, count, BATCH)]
        tasks = {label: label for label in labels}
        with self._runner.progress.stage(self._description, weight):
            return self._runner.table(lambda: digest(*self._key), self._job.run, tasks, weight)

    def tilted(self, plain: float) -> TiltedToys:
        """Return toys for importance sampling, which aim for the precision of ``plain`` toys."""
        fit = functools.partial(self._fit, 1 / (_USUAL_SHARE * plain))
        return TiltedToys(self._job, self._observed, fit)

    def _fit(self, weight_of_one: float, batches: Mapping[tuple[int, int], Array]) -> Array:
        tasks = {(number, len(batch)): batch for number, batch in enumerate(batches.values())}
        weight = weight_of_one * sum(map(len, batches.values()))

        def key() -> str:
            # The tilts rest on fits, so another machine may draw other toys. The key therefore
            # includes the rounded data of the toys.
            return digest(
                *self._key, "records", list(batches), np.rint(np.vstack(list(batches.values())))
            )

        with self._runner.progress.stage(self._description, weight):
            return self._runner.table(key, self._job.records, tasks, weight)
