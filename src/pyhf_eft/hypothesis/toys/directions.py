"""Build a mixture of directions that covers the tail of q, from the slopes of a few toys in it.

It resembles a kernel density estimate on the sphere of directions, in which each toy's kernel has
the covariance of its neighbours. Any mixture gives an unbiased p-value, and a better one only
lowers the variance.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyhf_eft.polynomial import Array

#: Each toy gives its own direction, and this many blends with the others. More would fill the gaps
#: better, but the weight of every later toy is a sum over all of them.
_BLENDS_PER_TOY = 12
#: The probability of the toys' own directions. It keeps a direction that blending would average
#: away, and costs at most a tenth of the toys.
_OWN_SHARE = 0.1
#: The widest blend scatters by this many times the spread of its neighbours, so that the blends
#: reach well beyond the toys that were seen. With six coefficients, a value of 1.2 gave the p-value
#: four times the variance.
_MAX_BLEND_SPREAD = 4.0
#: The directions from one stage count this many times as much as those from the stage before. The
#: older ones are kept, since a few toys can lose a direction by chance.
_STAGE_WEIGHT_RATIO = 2.0


def mixture(
    by_stage: Sequence[Array], deviations: Array, distance: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return rows of slopes along which to tilt by this distance, and the probability of each.

    The slopes of one toy also follow its own noise, above all that of non-linear nuisance
    parameters. The mean over its neighbours reduces that noise. But with several coefficients the
    tail lies in all directions, and the gaps between the toys must be filled. So each toy gives
    blends that scatter around that mean, from not at all to more widely than the neighbours do.
    """
    slopes = np.vstack(by_stage)
    lengths = np.linalg.norm(slopes * deviations, axis=1, keepdims=True) + 1e-300
    unit = slopes * deviations / lengths
    cosines = np.minimum(unit @ unit.T, 1.0)
    # Tilts that overlap share their probability, so that a rare direction gets as much as a common
    # one.
    overlaps = np.exp(distance**2 * (cosines - 1) / 2).sum(axis=1)
    shares = np.repeat(_STAGE_WEIGHT_RATIO ** np.arange(len(by_stage)), list(map(len, by_stage)))
    shares /= np.maximum(overlaps, 1.0)
    shares /= shares.sum()
    closeness = np.maximum(cosines, 0.0) ** 2 * shares
    closeness /= closeness.sum(axis=1, keepdims=True) + 1e-300
    scatter = np.sqrt(closeness) * rng.standard_normal((_BLENDS_PER_TOY, *closeness.shape))
    scatter *= _MAX_BLEND_SPREAD * np.linspace(0, 1, _BLENDS_PER_TOY)[:, None, None] ** 2
    parts = closeness + scatter - closeness * scatter.sum(axis=2, keepdims=True)
    blends = np.vstack(lengths * (parts @ (slopes / lengths)))
    of_blends = np.tile(shares, _BLENDS_PER_TOY) * (1 - _OWN_SHARE) / _BLENDS_PER_TOY
    return np.vstack([slopes, blends]), np.append(_OWN_SHARE * shares, of_blends)
