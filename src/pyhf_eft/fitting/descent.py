"""Minimise the deviance for a batch of data sets or starts at once.

The method is L-BFGS with bounds, with one preconditioner that the whole batch shares.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.preconditioner import Preconditioner
from pyhf_eft.likelihood.base import Likelihood
from pyhf_eft.likelihood.information import Linearisation
from pyhf_eft.polynomial import Array

#: A fit has converged when it expects to lower −2 ln L by less than this.
TOLERANCE = 1e-10
_MEMORY = 12
_MAX_STEPS = 300
#: How near to a bound a nuisance parameter counts as on it.
_NEAR = 1e-11

#: The deviance, its gradient in (c, θ), and its gradient in the monomials.
_State = tuple[Array, Array, Array]


class Outcome(NamedTuple):
    """For each row: the point (c, θ) reached, its deviance, and whether it is a minimum."""

    x: Array
    deviance: Array
    converged: Array


class Descent:
    """The minimiser for one likelihood, box and preconditioner. ``near`` sets the scale of c."""

    def __init__(
        self,
        likelihood: Likelihood,
        box: Box,
        information: Linearisation,
        near: Array,
        barrier: float = 0.0,
        tolerance: float = TOLERANCE,
    ) -> None:
        self._likelihood = likelihood
        self._barrier, self._tolerance = barrier, tolerance
        self._size = len(near)
        self._moving = bool(np.any(box.lower < box.upper))
        self._inverse = Preconditioner(likelihood.basis, information, near, self._moving)
        nuisances = likelihood.nuisances
        self._near = np.repeat([0.0, _NEAR], [self._size, len(nuisances.start)])
        self._lower = np.concatenate([box.lower, nuisances.lower])
        self._upper = np.concatenate([box.upper, nuisances.upper])
        self._kinked = np.concatenate([np.zeros(self._size, dtype=bool), nuisances.kinked])
        self._kinked &= (self._lower < 0) & (self._upper > 0)

    def __call__(self, start: Array, data: Array, patience: int) -> Outcome:
        """Descend from each row of ``start``.

        A row stops unconverged when ``patience`` steps bring it less than ten times closer.
        """
        x = np.clip(start, self._lower, self._upper)
        for _ in range(10 if self._kinked.any() else 1):
            x, lower, upper = self._side_of_kinks(x, data)
            state, inverse = self._evaluate(x, data), self._inverse
            if len(x) == 1:
                inverse, lower, upper = self._pin(x, state, lower, upper)
            outcome = self._run(inverse, x, data, state, Box(lower, upper), patience)
            x = outcome.x
            crossing = np.any(self._side_of_kinks(x, data)[0] != x, axis=1)
            if len(x) == 1 or not crossing.any():
                break
        return outcome._replace(converged=outcome.converged & ~crossing)

    def _side_of_kinks(self, x: Array, data: Array) -> tuple[Array, Array, Array]:
        """Cross the kinks beyond which the deviance falls; the bounds then stop at each kink."""
        on_kink = self._kinked & (np.abs(x) <= _NEAR)
        if on_kink.any():
            across = np.where(on_kink, np.where(x < 0, 0.0, -1e-100), x)
            here, there = (self._evaluate(y, data)[1] * np.where(y < 0, 1, -1) for y in (x, across))
            x = np.where(on_kink & (there > np.maximum(here, 1e-6)), across, x)
        lower = np.where(self._kinked & (x >= 0), 0.0, self._lower)
        return x, lower, np.where(self._kinked & (x < 0), -1e-100, self._upper)

    def _free(self, x: Array, gradient: Array, lower: Array, upper: Array) -> Array:
        """What is not fixed, and not pressed against a bound."""
        near = self._near
        inward = ((x > lower + near) | (gradient < 0)) & ((x < upper - near) | (gradient > 0))
        return inward & (lower < upper)

    def _pin(
        self, x: Array, state: _State, lower: Array, upper: Array
    ) -> tuple[Preconditioner, Array, Array]:
        """For one row: hold what the Newton step would carry out of bounds, and solve without it.

        In a narrow valley a step that is merely clipped goes nowhere.
        """
        _, gradient, by_m = state
        free = self._free(x, gradient, lower, upper)
        touching = (x <= lower + self._near) | (x >= upper - self._near)
        while True:
            inverse = self._inverse.pinned(~free[0, self._size :])
            if not np.any(touching & free):
                break
            direction = inverse(-gradient * free, x, gradient * free, by_m, free)
            leaving = touching & free & ~self._free(x, -direction, lower, upper)
            if not leaving.any():
                break
            free = free & ~leaving
        return inverse, np.where(free, lower, x), np.where(free, upper, x)

    def _evaluate(self, x: Array, data: Array) -> _State:
        basis, c = self._likelihood.basis, x[:, : self._size]
        value, by_m, by_theta = self._likelihood.deviance(
            basis.monomials(c), x[:, self._size :], data, self._barrier
        )
        gradient = np.zeros(x.shape)
        gradient[:, self._size :] = by_theta
        if self._moving:
            gradient[:, : self._size] = basis.slope(c, by_m)
        return value, gradient, by_m

    def _run(
        self, inverse: Preconditioner, x: Array, data: Array, state: _State, box: Box, patience: int
    ) -> Outcome:
        (value, gradient, by_m), lower, upper = state, box.lower, box.upper
        result = Outcome(x.copy(), value.copy(), np.zeros(len(x), dtype=bool))
        rows: Array = np.arange(len(x))
        length: Array = np.ones(len(x))
        # The promise to beat, and the number of accepted steps since it was set.
        record, waited = np.full(len(x), np.inf), np.zeros(len(x), dtype=int)
        free, history = self._free(x, gradient, lower, upper), _History()
        for remaining in reversed(range(_MAX_STEPS)):
            downhill = -gradient * free
            vector, amounts = history.unwind(downhill)
            direction = inverse(vector, x, -downhill, by_m, free)
            direction = history.rewind(direction, amounts) * free
            promise = _dot(downhill, direction) / 2
            slack = 1e-13 * (1 + value)
            # Rounding can stop the line search just short of the tolerance.
            goal = (self._tolerance + slack) * np.where(length < 1e-4, 100, 1)
            converged = (promise < goal) & np.isfinite(value)
            closer = promise < record / 10
            record, waited = np.where(closer, promise, record), waited * ~closer
            done = converged | (waited >= patience) | (length < 1e-14) | ~np.isfinite(value)
            done |= not remaining
            if done.any():
                for array, part in zip(result, (x, value, converged), strict=True):
                    array[rows[done]] = part[done]
                if done.all():
                    break
                keep = np.flatnonzero(~done)
                rows, x, value, gradient, by_m, length, slack, record, waited = (
                    a[keep] for a in (rows, x, value, gradient, by_m, length, slack, record, waited)
                )
                free, direction, lower, upper, data = (
                    a[keep] for a in (free, direction, lower, upper, data)
                )
                history.select(keep)
            wanted = x + length[:, None] * direction
            trial = np.minimum(np.maximum(wanted, lower), upper)
            new_value, new_gradient, new_by_m = self._evaluate(trial, data)
            step = trial - x
            slope = _dot(gradient, step)
            accepted = (new_value <= value + 1e-4 * slope + slack) & (slope < 0)
            history.add(step, (new_gradient - gradient) * free, accepted)
            waited += accepted
            if accepted.all():
                length = np.ones(len(x))
                x, value, gradient, by_m = trial, new_value, new_gradient, new_by_m
            else:
                shrink = np.clip(
                    -slope / np.maximum(2 * (new_value - value - slope), 1e-100), 0.15, 0.5
                )
                # Do not stop short of the first bound on the way, or it would never be reached.
                cut = (trial != wanted) & (step != 0)
                first = np.where(cut, step / np.where(cut, wanted - x, 1.0), 1.0).min(axis=1)
                shrink = np.where(first < 0.999, np.maximum(shrink, first * (1 + 1e-9)), shrink)
                length = np.where(accepted, 1.0, length * shrink)
                value = np.where(accepted, new_value, value)
                x, gradient, by_m = (
                    np.where(accepted[:, None], new, old)
                    for new, old in ((trial, x), (new_gradient, gradient), (new_by_m, by_m))
                )
            was_free, free = free, self._free(x, gradient, lower, upper)
            history.forget((free != was_free).any(axis=1))
            if len(result.x) == 1 and np.any(accepted & (trial != wanted)[:, self._size :]):
                waited += patience  # a nuisance parameter met its bound: time to pin it
                record[:] = 0.0
        return result


class _History:
    """The last steps s and gradient changes y of each row; a weight 1/(s·y) of 0 skips one."""

    def __init__(self) -> None:
        self._pairs: list[tuple[Array, Array, Array]] = []

    def add(self, s: Array, y: Array, accepted: Array) -> None:
        product = _dot(s, y)
        usable = accepted & (product > 1e-100)
        if usable.any():
            weight = usable / np.where(usable, product, 1.0)
            self._pairs = [*self._pairs[1 - _MEMORY :], (s, y, weight)]

    def forget(self, rows: Array) -> None:
        if rows.any():
            self._pairs = [(s, y, weight * ~rows) for s, y, weight in self._pairs]

    def select(self, keep: Array) -> None:
        self._pairs = [(s[keep], y[keep], weight[keep]) for s, y, weight in self._pairs]

    def unwind(self, vector: Array) -> tuple[Array, list[Array]]:
        amounts = []
        for s, y, weight in reversed(self._pairs):
            amounts.append(weight * _dot(s, vector))
            vector = vector - amounts[-1][:, None] * y
        return vector, amounts[::-1]

    def rewind(self, vector: Array, amounts: list[Array]) -> Array:
        for (s, y, weight), amount in zip(self._pairs, amounts, strict=True):
            vector += (amount - weight * _dot(y, vector))[:, None] * s
        return vector


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("bp,bp->b", a, b)
