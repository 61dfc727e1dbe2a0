"""An approximate inverse Hessian of the deviance in (c, θ), for a batch of points.

One information matrix serves all rows. The coefficients enter it through their monomials, so
it knows how the model curves at each row's own coefficients, also at the stationary point c = 0.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyhf_eft.likelihood.information import Linearisation
from pyhf_eft.polynomial import Array, Polynomial


@dataclass(frozen=True)
class Preconditioner:
    """``near`` sets the scale of the coefficients; they are left alone unless ``moving``."""

    basis: Polynomial
    information: Linearisation
    near: Array
    moving: bool

    def pinned(self, held: Array) -> Preconditioner:
        """The same with some nuisance parameters held still."""
        return replace(self, information=self.information.pinned(held)) if held.any() else self

    @cached_property
    def _geometry(self) -> tuple[Polynomial, Polynomial, Array]:
        """The profiled prediction and the response of θ as functions of c, and the scale of c."""
        curve = Polynomial(self.basis.powers, self.information.root.T)
        response = Polynomial(self.basis.powers, self.information.response.T)
        return curve, response, curve.scales(self.near)

    def __call__(self, v: Array, x: Array, gradient: Array, by_m: Array, free: Array) -> Array:
        """Apply it to v at points x, given the gradients there in (c, θ) and in the monomials."""
        size = self.basis.variables
        result = np.zeros(v.shape)
        result[:, size:] = self.information.solve(v[:, size:])
        if self.moving:
            curve, response, scale = self._geometry
            c, units = x[:, :size], scale * free[:, :size]
            profiled = by_m - gradient[:, size:] @ self.information.response
            tangent = curve.gradient(c)
            schur = tangent.transpose(0, 2, 1) @ tangent + self.basis.curvature(c, profiled / 2)
            values, vectors = np.linalg.eigh(schur * units[:, :, None] * units[:, None])
            # Go downhill where the curvature is negative, and at most about ten scales at once.
            slope = np.linalg.norm(self.basis.slope(c, profiled) * units, axis=1, keepdims=True)
            values = np.maximum(np.abs(values), slope / 20 + 1e-9)
            coupling = response.gradient(c)
            reduced = units * (v[:, :size] - np.einsum("bp,bpk->bk", v[:, size:], coupling))
            amounts = np.einsum("bj,bjk->bk", reduced, vectors) / values
            result[:, :size] = units * np.einsum("bjk,bk->bj", vectors, amounts)
            result[:, size:] -= np.einsum("bpk,bk->bp", coupling, result[:, :size])
        return result * free / 2
