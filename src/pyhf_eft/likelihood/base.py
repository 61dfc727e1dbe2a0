"""The one interface through which fits and tests see HistFactory and Gaussian likelihoods."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyhf_eft.likelihood.information import Layout, Linearisation
from pyhf_eft.likelihood.noise import Noise
from pyhf_eft.polynomial import Array, Monomial, Polynomial, format_monomial
from pyhf_eft.ratios import INFINITY_FACTOR, SEARCH_LIMIT_FACTOR, Basis, Ratios

#: A Gaussian measurement need not have an SM yield, so this many σ stand in for one when the search
#: limits are set. That is the yield of a measurement to 0.01%. A larger value moves the limits
#: outward, and lengthens the scans of unbounded sets.
_TYPICAL_YIELD = 1e4


@dataclass(frozen=True)
class Nuisances:
    """The free parameters θ that are not coefficients."""

    names: tuple[str, ...]
    #: Their positions in pyhf's parameter list.
    indices: Array
    start: Array
    #: The values that their auxiliary data give. A parameter without any has the model's start
    #: value.
    nominal: Array
    lower: Array
    upper: Array
    #: Whether an auxiliary measurement constrains them.
    constrained: Array
    #: Whether the likelihood has a kink at 0 (interpolation codes 0 and 1).
    kinked: Array

    @property
    def is_pull(self) -> Array:
        """Which are pulls: constrained parameters whose bounds lie on both sides of 0."""
        return self.constrained & (self.lower < 0) & (self.upper > 0)

    @classmethod
    def none(cls) -> Nuisances:
        """Return the empty set, for a likelihood without nuisance parameters."""
        numbers, flags = np.zeros(0), np.zeros(0, dtype=bool)
        return cls((), numbers.astype(int), numbers, numbers, numbers, numbers, flags, flags)


class Likelihood(ABC):
    """A likelihood whose predictions are linear in the monomials m of some coefficients."""

    #: False if derivatives come from finite differences.
    analytic = True
    #: Whether the bins hold event counts.
    counts = False
    #: Whether pyhf clips the yields so that none can be negative.
    is_clipped = False
    #: How the data scatter around the Asimov data.
    noise: Noise
    #: Which nuisance parameters are shared, and which are local to a bin.
    layout: Layout

    def __init__(
        self,
        coefficients: Sequence[str],
        monomials: Sequence[Monomial],
        basis: Basis,
        bins: Sequence[str],
        nuisances: Nuisances,
    ) -> None:
        self.coefficients = tuple(coefficients)
        self.monomials = tuple(monomials)
        self.bins = tuple(bins)
        self.nuisances = nuisances
        #: The map from coefficients to monomials, or to the ratios that take their place.
        self.basis = basis
        #: Whether the yields are linear in the coefficients.
        self.is_linear = bool(basis.powers.sum(axis=1).max(initial=0) <= 1)

    @cached_property
    def search_limit(self) -> Array:
        """The size of each coefficient at which scans, enclosures and the fits of counts stop.

        A descent on a surface respects only the physical bounds, and can go farther.
        """
        return self._where_terms_reach(SEARCH_LIMIT_FACTOR)

    @cached_property
    def infinite(self) -> Array:
        """The size above which each coefficient counts as infinite."""
        return self._where_terms_reach(INFINITY_FACTOR)

    def is_infinite(self, c: Array) -> Array:
        """Say which of these values of the coefficients count as infinite."""
        return np.abs(c) > self.infinite

    def _where_terms_reach(self, factor: float) -> Array:
        """The size of each coefficient at which a term of it multiplies a yield by this factor."""
        if isinstance(self.basis, Ratios):
            return self.basis.inner.sizes_at(factor)
        return self._relative_terms.sizes_at(factor if self.counts else factor * _TYPICAL_YIELD)

    @cached_property
    def _relative_terms(self) -> Any:
        sm = self.linearise(np.zeros(len(self.monomials)), self.nuisances.nominal)
        return self.basis.mixed(sm.terms.T / np.maximum(sm.rates, 1.0))

    @property
    @abstractmethod
    def cost(self) -> int:
        """Roughly the count of numbers on which one step of a fit works.

        It sets budgets of starts.
        """

    def by_monomial(self) -> Likelihood:
        """The same likelihood with each monomial as a coefficient of its own."""
        view = copy.copy(self)
        for cached in ("search_limit", "infinite", "_relative_terms"):
            vars(view).pop(cached, None)
        names = [format_monomial(monomial) for monomial in self.monomials]
        basis = Polynomial(np.eye(len(names), dtype=int), np.eye(len(names)))
        Likelihood.__init__(view, names, [(n,) for n in names], basis, self.bins, self.nuisances)
        return view

    def encode(self, data: Array) -> Array:
        """The model's data vector in the form that the other methods take."""
        return data

    @abstractmethod
    def rates(self, m: Array, theta: Array) -> Array:
        """The prediction in each bin."""

    @abstractmethod
    def expected(self, m: Array, theta: Array) -> Array:
        """The Asimov data at one point, auxiliary data included."""

    def sample(self, m: Array, theta: Array, rng: np.random.Generator, count: int) -> Array:
        """Random data sets generated at one point, auxiliary data included."""
        return self.noise.draw(np.tile(self.expected(m, theta), (count, 1)), rng)

    @abstractmethod
    def deviance(self, m: Array, theta: Array, data: Array) -> tuple[Array, Array, Array]:
        """−2 ln L, up to a constant of the data, with its gradients in m and θ.

        It is infinite where a rate is negative.
        """

    def centres(self, information: Linearisation, m: Array, theta: Array, data: Array) -> Array:
        """The offset of each data set from the Asimov data at (m, θ), in the surface's space."""
        left = data - self.expected(m, theta)
        return left if information.is_sparse else left @ information.frame

    def scores(self, information: Linearisation) -> Array:
        """How each profiled monomial's score depends on each datum, auxiliary ones included."""
        return information.scores

    def name_of(self, datum: int) -> str:
        """What a message calls the datum at this position."""
        return f"bin {self.bins[datum]}"

    @abstractmethod
    def linearise(self, m: Array, theta: Array) -> Linearisation:
        """The Jacobian at one point, with Fisher weights."""
