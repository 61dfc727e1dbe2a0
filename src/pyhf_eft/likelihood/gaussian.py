"""A Gaussian measurement as a likelihood, in the basis where its errors are independent."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from pyhf_eft.likelihood.base import Likelihood, Nuisances
from pyhf_eft.likelihood.information import Layout, Linearisation
from pyhf_eft.likelihood.noise import Noise
from pyhf_eft.polynomial import Array
from pyhf_eft.ratios import Product, Ratios, common_basis
from pyhf_eft.workspace.whitening import Whitening


class GaussianLikelihood(Likelihood):
    """The χ² of a prediction. ``whiten`` maps residuals to independent ones with unit errors."""

    def __init__(
        self,
        coefficients: Sequence[str],
        held: Mapping[str, float],
        prediction: Product,
        whiten: Whitening,
        bins: Sequence[str],
    ) -> None:
        monomials, basis, (terms,) = common_basis([prediction], coefficients, held)
        nothing = np.zeros(0)
        table = np.array([terms[monomial] for monomial in monomials]).reshape(-1, len(bins))
        size = whiten.rank
        if size < len(bins):
            bins = [f"combination {index}" for index in range(size)]
        super().__init__(coefficients, monomials, basis, bins, Nuisances.none())
        self.noise = Noise(np.arange(0), np.arange(size), np.ones(size))
        self._whiten, self._constant = whiten, terms[()]
        self._terms = whiten(table).T if monomials else np.zeros((size, 0))
        self.layout = Layout(0, np.zeros(0, dtype=int), size)
        self._linearisation = Linearisation(
            rates=np.zeros(size),
            weights=np.ones(size),
            terms=self._terms,
            stored=np.zeros((size, 0)),
            local=nothing,
            prior=nothing,
            layout=self.layout,
        )

    @property
    def cost(self) -> int:
        inner = self.basis.inner.table.size if isinstance(self.basis, Ratios) else 0
        return (self._terms.size + inner + 1) * len(self.coefficients)

    def encode(self, data: Array) -> Array:
        return self._whiten(data - self._constant)

    def rates(self, m: Array, theta: Array) -> Array:
        return m @ self._terms.T

    def expected(self, m: Array, theta: Array) -> Array:
        return self.rates(m, theta)

    def deviance(self, m: Array, theta: Array, data: Array) -> tuple[Array, Array, Array]:
        pulls = self.rates(m, theta) - data
        values = np.einsum("bn,bn->b", pulls, pulls)
        return (
            np.where(np.isnan(values), np.inf, values),
            2 * pulls @ self._terms,
            np.zeros(theta.shape),
        )

    def linearise(self, m: Array, theta: Array) -> Linearisation:
        return self._linearisation
