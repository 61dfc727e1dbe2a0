"""Rates through pyhf's own modifiers, for models that the fast path cannot express."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyhf

from pyhf_eft.likelihood.binned import Pullback
from pyhf_eft.likelihood.information import Layout
from pyhf_eft.polynomial import Array
from pyhf_eft.workspace.modifiers import EFT_TYPES

_STEP = 1e-5


def through_pyhf(model: Any, function: Any, pars: Array) -> Any:
    """Call one of a model's functions at one point, whatever its batch size and back end."""
    tensorlib, _ = pyhf.get_backend()
    batch = np.tile(pars, (model.batch_size, 1)) if model.batch_size else pars
    return function(tensorlib.astensor(batch))


class PyhfYields:
    """pyhf applies every modifier but the EFT ones; derivatives are central differences.

    ``polynomial`` is the EFT factor, with shape (1 + monomials, samples, bins).
    """

    analytic = False

    def __init__(self, model: Any, polynomial: Array, values: Array, free: Array) -> None:
        self._model, self._polynomial = model, polynomial
        self._values, self._free = values, free
        self.layout = Layout.of(np.full(len(free), -1), polynomial.shape[2])

    def _rates(self, m: Array, theta: Array) -> tuple[Array, Array]:
        """The rates and their derivatives in m."""
        main, pars = self._model.main_model, self._values.copy()
        pars[self._free] = theta
        base, scale = np.array(main.nominal_rates)[0, :, 0], 1.0
        for kind, applier in main.modifiers_appliers.items():
            effect = None if kind in EFT_TYPES else through_pyhf(self._model, applier.apply, pars)
            if effect is not None and applier.op_code == "addition":
                base = base + np.asarray(effect)[:, :, 0].sum(axis=0)
            elif effect is not None:
                scale = scale * np.asarray(effect)[:, :, 0].prod(axis=0)
        terms = self._polynomial * base * scale
        samples = terms[0] + np.tensordot(m, terms[1:], 1)
        floor = -np.inf if main.clip_sample_data is None else main.clip_sample_data
        rates = np.maximum(samples, floor).sum(axis=0)
        slopes = (terms[1:] * (samples >= floor)).sum(axis=1)
        floor = -np.inf if main.clip_bin_data is None else main.clip_bin_data
        return np.maximum(rates, floor), (slopes * (rates >= floor)).T

    def evaluate(self, m: Array, theta: Array) -> tuple[Array, Pullback]:
        points = list(zip(m, theta, strict=True))

        def pull_back(by_rate: Array) -> tuple[Array, Array]:
            jacobians = [self.jacobian(*point) for point in points]
            return (
                np.einsum("bn,bnm->bm", by_rate, [jacobian[1] for jacobian in jacobians]),
                np.einsum("bn,bnp->bp", by_rate, [jacobian[2] for jacobian in jacobians]),
            )

        return np.array([self._rates(*point)[0] for point in points]), pull_back

    def jacobian(self, m: Array, theta: Array) -> tuple[Array, Array, Array, Array]:
        rates, terms = self._rates(m, theta)
        shared = np.empty((len(rates), len(theta)))
        for index, step in enumerate(np.diag(_STEP * np.maximum(np.abs(theta), 1.0))):
            change = self._rates(m, theta + step)[0] - self._rates(m, theta - step)[0]
            shared[:, index] = change / (2 * step[index])
        return rates, terms, shared, np.zeros(0)
