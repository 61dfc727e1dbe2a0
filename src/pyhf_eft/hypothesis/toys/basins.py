"""Where else the best fit of a toy may lie, when a normalisation can undo or replace the terms.

The Gaussian limit takes such a normalisation as linear, so it knows nothing of places where that
has changed by a large factor: the plateau far out, or the SM as seen from there.
"""

from __future__ import annotations

import numpy as np

from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.gaussian_limit import GaussianLimit
from pyhf_eft.fitting.local_fit import Fitter
from pyhf_eft.polynomial import Array

#: A place counts if the Asimov data have a q below this there, and if a normalisation differs by
#: this factor from those of the other places.
_WITHIN_REACH, _DIFFERENT = 14.0, 1.7
#: The way out is walked in these multiples of the coefficient's scale, and the way in by halving.
_OUTWARD, _HALVINGS = 2.0 ** np.arange(6), 14
#: Pulls count as undoing the terms if they shrink those by this factor.
_UNDONE = 1.4


def other_basins(fitter: Fitter | None, limit: GaussianLimit, box: Box) -> list[Fit]:
    """Fits to the Asimov data of ``limit``'s fit, at the SM and far out, that are unlike it."""
    fit, size = limit.fit, len(limit.fit.c)
    if fitter is None:
        return []
    factors = np.union1d(
        fitter.undoing, size + np.flatnonzero(~fit.likelihood.nuisances.constrained)
    )
    if not len(factors):
        return []
    data, sm = fit.likelihood.expected(fit.m, fit.theta), np.clip(0.0, box.lower, box.upper)

    def walk(x: Array, path: Array, reach: float) -> Array | None:
        for c in np.clip(path, box.lower, box.upper):
            found = fitter.minima(np.append(c, x[size:])[None], Box(c, c), data, retry=False)
            if not found.deviance[0] < reach:
                return None
            x = found.x[0]
        return x

    def differs(x: Array, other: Array) -> bool:
        ratios = (np.abs(x[factors]) + 1e-12) / (np.abs(other[factors]) + 1e-12)
        return bool(np.any(np.maximum(ratios, 1 / ratios) > _DIFFERENT))

    here = np.append(fit.c, fit.theta)
    count = min(int(np.log2(max(np.max(np.abs(fit.c) / fitter.scale), 1.0))), _HALVINGS)
    at_sm = walk(here, np.vstack([*(fit.c / 2**k for k in range(1, count + 1)), sm]), np.inf)
    if at_sm is None:
        return []
    places = [at_sm] if differs(at_sm, here) else []
    for step in np.vstack([np.diag(fitter.scale), -np.diag(fitter.scale)]):
        far = walk(at_sm, sm + np.outer(_OUTWARD, step), 4 * _WITHIN_REACH)
        if (
            far is not None
            and (differs(far, here) or far[:size] @ fit.c < 0)
            and differs(far, at_sm)
        ):
            places.append(far)
    fits = [Fit(fit.likelihood, x[:size], x[size:], 0.0) for x in places]
    deviances = [
        one.likelihood.deviance(one.m[None], one.theta[None], data[None])[0][0] for one in fits
    ]
    return [one for one, deviance in zip(fits, deviances, strict=True) if deviance < _WITHIN_REACH]


def is_undone(fit: Fit) -> bool:
    """Whether constrained parameters are pulled so far that they undo much of the terms."""
    nuisances = fit.likelihood.nuisances
    theta = np.where(nuisances.constrained, nuisances.nominal, fit.theta)
    terms, nominal = (
        np.linalg.norm(one.information.terms @ fit.m)
        for one in (fit, Fit(fit.likelihood, fit.c, theta, 0.0))
    )
    return bool(_UNDONE * terms < nominal)


def unpulled_starts(fitter: Fitter, held: Array, data: Array) -> list[Array]:
    """Starts for such a case: near the SM without the pulls, and far out with them."""
    size = len(fitter.scale)
    c, theta = np.hsplit(held, [size])
    aux = data[:, fitter.likelihood.constraints.slot]
    unpulled = np.where(fitter.restarts.alphas, aux, theta)
    near = [np.hstack([np.broadcast_to(s * fitter.scale, c.shape), unpulled]) for s in (-1, 1)]
    return [*near, np.hstack([_OUTWARD[-1] * c, theta])]
