"""How data scatter around their means: each datum is an independent Poisson count or Gaussian.

Both are exponential families. The logarithm of a likelihood ratio is therefore linear in the data,
and its slopes say how to move the means so that the ratio becomes large. Such a move is called a
*tilt*: it multiplies the density of the data by an exponential of those slopes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_eft.polynomial import Array

#: NumPy refuses Poisson means much above this. Such counts get no noise, which would be less than
#: 10⁻⁹ of the mean.
_MAX_POISSON_MEAN = 1e18
#: Poisson means count as at least this, so that they have a logarithm. It changes no other result.
_MIN_POISSON_MEAN = 1e-100
#: A tilt multiplies its slopes by a factor whose logarithm is within ± this. For the slopes of a
#: toy's q the factor is about the tilt's distance over √q, so three decades each way are ample.
_MAX_LOG_STRENGTH = 7.0
#: The steps of the bisection for that factor, which find it to 0.1%.
_HALVINGS = 14


class Noise(NamedTuple):
    """Which data scatter, and how. The others are the auxiliary data of fixed parameters."""

    #: The positions of the Poisson counts, and of the Gaussian data.
    counts: Array
    normal: Array
    #: The standard deviation of each Gaussian datum.
    widths: Array

    def draw(self, means: Array, rng: np.random.Generator) -> Array:
        """One random data set for each row of means."""
        data, rates = means.copy(), means[:, self.counts]
        data[:, self.normal] += self.widths * rng.standard_normal((len(means), len(self.normal)))
        drawn = rng.poisson(np.minimum(rates, _MAX_POISSON_MEAN))
        data[:, self.counts] = np.where(rates < _MAX_POISSON_MEAN, drawn, rates)
        return data

    def deviations(self, means: Array) -> Array:
        """The standard deviation of each datum."""
        deviations = np.zeros(len(means))
        deviations[self.counts], deviations[self.normal] = np.sqrt(means[self.counts]), self.widths
        return deviations

    def slopes(self, means: Array, reference: Array) -> Array:
        """The slopes in the data of ln L(means) − ln L(reference), for each row of means."""
        slopes = np.zeros(means.shape)
        top, bottom = (
            np.maximum(x[..., self.counts], _MIN_POISSON_MEAN) for x in (means, reference)
        )
        slopes[:, self.counts] = np.log(top / bottom)
        slopes[:, self.normal] = (means - reference)[:, self.normal] / self.widths**2
        return slopes

    def log_ratios(self, data: Array, means: Array, reference: Array) -> Array:
        """ln L(means) − ln L(reference), with the data sets as rows and the means as columns."""
        slopes, shifts = self.slopes(means, reference), means - reference
        at_reference = slopes[:, self.counts] @ reference[self.counts]
        at_reference -= shifts[:, self.counts].sum(axis=1)
        at_reference -= np.sum((shifts[:, self.normal] / self.widths) ** 2, axis=1) / 2
        return (data - reference) @ slopes.T + at_reference

    def tilted(self, reference: Array, slopes: Array, distance: float) -> Array:
        """The means that lie ``distance`` standard deviations from the reference, along each row.

        The squared distance is twice the Kullback–Leibler divergence. A tilt that only lowers
        counts may fall short of it, since counts end at 0.
        """
        rates, of_counts = reference[self.counts], slopes[:, self.counts]
        of_normal = np.sum((slopes[:, self.normal] * self.widths) ** 2, axis=1)
        strength = np.ones(len(slopes))
        for step in _MAX_LOG_STRENGTH / 2.0 ** np.arange(1, _HALVINGS + 1):
            logs = np.minimum(strength[:, None] * of_counts, -np.log(_MIN_POISSON_MEAN))
            squared = 2 * (np.exp(logs) * logs - np.expm1(logs)) @ rates + strength**2 * of_normal
            strength *= np.exp(np.where(squared < distance**2, step, -step))
        means, tilts = np.tile(reference, (len(slopes), 1)), strength[:, None] * slopes
        means[:, self.counts] *= np.exp(
            np.minimum(tilts[:, self.counts], -np.log(_MIN_POISSON_MEAN))
        )
        means[:, self.normal] += tilts[:, self.normal] * self.widths**2
        return means
