"""From the slopes of a few toys in the tail of q to a mixture of directions that covers it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyhf_eft.polynomial import Array

#: Each toy gives its own direction and this many blends with the others.
_BLENDS = 12
#: The share of the toys' own directions. It keeps one that blending would merge with others.
_OWN_SHARE = 0.1
#: The widest blend scatters by this many times the spread of its neighbours, so that the blends
#: reach well beyond the toys that were seen. With six coefficients, 1.2 gives four times the
#: variance.
_WIDEST = 4.0
#: The directions of a stage count this much more than those of the stage before. The older ones
#: stay, since a few toys can lose a direction by chance.
_RENEWAL = 2.0


def mixture(
    by_stage: Sequence[Array], deviations: Array, distance: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Rows of slopes along which to tilt by this distance, and the probability of each.

    The slopes of one toy also follow its own noise, above all that of non-linear nuisance
    parameters, which the mean of its neighbours removes. But with several coefficients the tail
    lies all around, and the gaps between the toys must be filled. So each toy gives blends that
    scatter around that mean, from not at all to more widely than the neighbours do.
    """
    slopes = np.vstack(by_stage)
    lengths = np.linalg.norm(slopes * deviations, axis=1, keepdims=True) + 1e-300
    unit = slopes * deviations / lengths
    cosines = np.minimum(unit @ unit.T, 1.0)
    # Tilts that overlap share their probability, so that a rare direction gets as much as they.
    overlaps = np.exp(distance**2 * (cosines - 1) / 2).sum(axis=1)
    shares = np.repeat(_RENEWAL ** np.arange(len(by_stage)), list(map(len, by_stage)))
    shares /= np.maximum(overlaps, 1.0)
    shares /= shares.sum()
    closeness = np.maximum(cosines, 0.0) ** 2 * shares
    closeness /= closeness.sum(axis=1, keepdims=True) + 1e-300
    scatter = np.sqrt(closeness) * rng.standard_normal((_BLENDS, *closeness.shape))
    scatter *= _WIDEST * np.linspace(0, 1, _BLENDS)[:, None, None] ** 2
    parts = closeness + scatter - closeness * scatter.sum(axis=2, keepdims=True)
    blends = np.vstack(lengths * (parts @ (slopes / lengths)))
    of_blends = np.tile(shares, _BLENDS) * (1 - _OWN_SHARE) / _BLENDS
    return np.vstack([slopes, blends]), np.append(_OWN_SHARE * shares, of_blends)
