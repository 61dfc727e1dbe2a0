"""Substitute polynomials in new coefficients for the old coefficients in a set of terms."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from pyhf_eft.builders.expressions import Expression
from pyhf_eft.exceptions import InputError
from pyhf_eft.polynomial import MAX_DEGREE, Monomial, Terms, format_monomial, multiply

#: The most products of terms that one substitution may make, which bounds its time and memory. It
#: admits a full rotation of all quadratic terms of 75 coefficients.
_MAX_PRODUCTS = 10_000_000
#: A sum below this share of the summed sizes of its parts is rounding noise, and is set to 0. If it
#: were left in, it would give a flat direction a spurious limit.
CANCELLATION_TOLERANCE = 1e-13


class Substitution:
    """Replaces the coefficients that have a relation, all at once. The others stay."""

    def __init__(self, relations: Mapping[str, Expression]) -> None:
        self.relations = relations
        self._images: dict[Monomial, Expression] = {}
        self._products = 0

    def image(self, monomial: Monomial) -> Expression:
        """The polynomial in the new coefficients that an old monomial becomes."""
        if monomial not in self._images:
            product: Expression = {(): 1.0}
            for name in monomial:
                product = multiply(product, self.relations.get(name, {(name,): 1.0}))
            if max(map(len, product), default=0) > MAX_DEGREE:
                raise InputError(
                    f"the term {format_monomial(monomial)} would be above the degree limit of "
                    f"{MAX_DEGREE}"
                )
            self._products += len(product)
            if self._products > _MAX_PRODUCTS:
                raise InputError(
                    f"the change of basis is above the limit of {_MAX_PRODUCTS} products of terms; "
                    "keep fewer coefficients or directions"
                )
            self._images[monomial] = {m: value for m, value in product.items() if value}
        return self._images[monomial]

    def __call__(self, terms: Terms) -> Terms:
        """The terms in the new coefficients, lowest degree first, without those that vanish."""
        images = [self.image(monomial) for monomial in terms]
        monomials = sorted({m for image in images for m in image}, key=lambda m: (len(m), m))
        if not monomials:
            return {}
        index = {monomial: row for row, monomial in enumerate(monomials)}
        weights = sparse.csc_array(
            (
                [value for image in images for value in image.values()],
                [index[monomial] for image in images for monomial in image],
                np.cumsum([0, *map(len, images)]),
            ),
            shape=(len(monomials), len(images)),
        )
        table = np.array(list(terms.values()))
        values, parts = weights @ table, abs(weights) @ np.abs(table)
        if not np.isfinite(parts).all():
            raise InputError("a term becomes too large to be finite")
        values[np.abs(values) <= CANCELLATION_TOLERANCE * parts] = 0.0
        return {m: row for m, row in zip(monomials, values, strict=True) if row.any()}
