"""Rates through pyhf's own modifiers, for models that the tables cannot express."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyhf

from pyhf_eft.likelihood.histfactory.arrays import Points, Tables
from pyhf_eft.likelihood.histfactory.bin_errors import BinErrors
from pyhf_eft.likelihood.histfactory.yields import CompiledYields
from pyhf_eft.polynomial import Array
from pyhf_eft.workspace.pyhf_model.modifiers import EFT_TYPES


def through_pyhf(model: Any, function: Any, pars: Array) -> Any:
    """Call one of a model's functions at one point, whatever its batch size and back end."""
    tensorlib, _ = pyhf.get_backend()
    batch = np.tile(pars, (model.batch_size, 1)) if model.batch_size else pars
    return function(tensorlib.astensor(batch))


class PyhfYields(CompiledYields):
    """pyhf applies every modifier but the EFT ones; derivatives are central differences.

    ``polynomial`` is the EFT factor, with shape (1 + monomials, samples, bins). The tables, which
    lack the unknown modifiers, still estimate the curvature.
    """

    analytic = False

    def __init__(
        self, tables: Tables, model: Any, polynomial: Array, values: Array, free: Array
    ) -> None:
        super().__init__(tables)
        self._model, self._polynomial = model, polynomial
        self._values, self._free = values, free
        if pyhf.get_backend()[0].precision == "32b":
            self.precision = 5e-7

    def evaluator(self, points: Points, slopes: bool, errors: BinErrors) -> Callable[[Array], None]:
        return partial(self._evaluate, super().evaluator(points, slopes, errors), points, slopes)

    def _evaluate(
        self, estimate: Callable[[Array], None], points: Points, slopes: bool, rows: Array
    ) -> None:
        estimate(rows)
        for row in rows:
            m, theta, jacobian = points.m[row], points.theta[row], points.jacobian[row]
            points.rates[row], jacobian[:, : len(m)] = self._rates(m, theta)
            if not slopes:
                continue
            # The cube root of the precision balances rounding against truncation.
            for index, step in enumerate(
                np.diag(np.cbrt(self.precision) * np.maximum(np.abs(theta), 1.0))
            ):
                change = self._rates(m, theta + step)[0] - self._rates(m, theta - step)[0]
                jacobian[:, len(m) + index] = change / (2 * step[index])

    def _rates(self, m: Array, theta: Array) -> tuple[Array, Array]:
        """The rates and their derivatives in m."""
        main, pars = self._model.main_model, self._values.copy()
        pars[self._free] = theta
        base, scale = np.array(main.nominal_rates, dtype=float)[0, :, 0], 1.0
        for kind, applier in main.modifiers_appliers.items():
            effect = None if kind in EFT_TYPES else through_pyhf(self._model, applier.apply, pars)
            if effect is not None and applier.op_code == "addition":
                base = base + np.asarray(effect)[:, :, 0].sum(axis=0)
            elif effect is not None:
                scale = scale * np.asarray(effect)[:, :, 0].prod(axis=0)
        terms = self._polynomial * base * scale
        samples = terms[0] + np.tensordot(m, terms[1:], 1)
        floor = self.tables.clip_sample
        rates = np.maximum(samples, floor).sum(axis=0)
        slopes = (terms[1:] * (samples >= floor)).sum(axis=1)
        floor = self.tables.clip_bin
        return np.maximum(rates, floor), (slopes * (rates >= floor)).T
