"""Products and ratios of polynomials, such as production × partial width / total width.

Expanding a ratio as a series can lose or invent pieces of a confidence set, and multiplying out
large factors makes far too many terms. But a prediction is linear in its whole EFT factor, so those
factors can take the place of the monomials as the functions of the coefficients that everything
else is linear in.

The factors of such a product are cross sections and widths, so a point at which one is negative is
outside the model, even if a second negative factor makes the product positive. A factor that can
turn negative is called a *wall*.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from pyhf_eft.exceptions import InputError
from pyhf_eft.polynomial import (
    Array,
    Monomial,
    Polynomial,
    Terms,
    coefficient_names,
    multiply,
    ordered,
    powers_of,
    restrict,
)

#: The *search limit* of a coefficient is the size at which one of its terms multiplies a yield by
#: this. A normalisation that cancels the term is then about 10⁻⁸, and so still above 10⁻¹⁰, pyhf's
#: lower bound of a staterror.
SEARCH_LIMIT_FACTOR = 1e8
#: A coefficient counts as infinite once a term of it multiplies a yield by this. That leaves the
#: other coefficients room to follow it before they reach their own search limits.
INFINITY_FACTOR = 1e6
#: Factors are multiplied out if that takes no more products than this. A polynomial can be solved
#: or enclosed exactly, but its cost grows with the number of its terms.
_MAX_EXPANDED_PRODUCTS = 2000
#: The grid on each side along which one variable is scanned, in its scales. Its steps of 0.7% are
#: below one scale out to 140 scales, and it covers eight decades.
_GRID = np.geomspace(1e-3, 1e5, 2600)
#: The minimisers stay inside a wall by a quadratic penalty: a negative factor f adds the square of
#: this times f to −2 ln L. They can then slide along a wall, which they could not if it were hard.
WALL_STIFFNESS = 1e4
#: A factor counts as negative below minus this. The penalty lets a fit pass a wall by less, unless
#: the data pull on the factor with over 10⁴ in ln L for each unit.
_WALL_TOLERANCE = 1e-4


class Product(NamedTuple):
    """Polynomials that multiply and that divide some bins."""

    bins: int
    factors: Sequence[Terms]
    divisors: Sequence[Terms] = ()
    #: The positions of the factors that must not be negative.
    positive: Sequence[int] = ()

    def restricted(self, active: Sequence[str], held: Mapping[str, float]) -> Product:
        """Return the product in the active coefficients alone. Constant divisors become factors."""
        factors = [restrict(terms, active, held) for terms in self.factors]
        divisors = []
        for terms in (restrict(one, active, held) for one in self.divisors):
            if np.any(terms[()] <= 0):
                raise InputError(
                    "a divisor is not positive at the values of the fixed coefficients"
                )
            if any(values.any() for monomial, values in terms.items() if monomial):
                divisors.append(terms)
            else:
                factors.append({(): 1 / terms[()]})
        return Product(self.bins, factors, divisors, self.positive)

    def each_alone(self) -> dict[str, Terms]:
        """For each coefficient, the :meth:`expanded` product while all others are 0.

        The name "" has the product with all coefficients at 0. This goes through the terms only
        once.
        """
        polynomials = [*self.factors, *self.divisors]
        constants = [{m: v for m, v in terms.items() if not m} for terms in polynomials]
        own: dict[str, list[Terms]] = {"": constants}
        for index, terms in enumerate(polynomials):
            for monomial in (m for m in terms if len(set(m)) == 1):
                parts = own.setdefault(monomial[0], [dict(constant) for constant in constants])
                parts[index][monomial] = terms[monomial]
        count = len(self.factors)
        products = {name: Product(self.bins, p[:count], p[count:]) for name, p in own.items()}
        return {name: one.restricted([name], {}).expanded() for name, one in products.items()}

    def expanded(self) -> Terms:
        """The factors multiplied out, and the divisors to first order, which serves for scales."""
        product: Terms = {(): np.ones(self.bins)}
        inverses = (
            {m: v * (-1 if m else 1) / d[()] ** 2 for m, v in d.items()} for d in self.divisors
        )
        for factor in (*self.factors, *inverses):
            product = multiply(product, factor)
        return product


class Ratios:
    """A vector of functions u(c) − u(0), mixed by ``table``, with the methods of a Polynomial.

    Function j is the product of the components ``rows[j]`` of ``inner``, each to the power of its
    entry in ``signs``: 1, −1, or 0 for none. It is NaN where a divisor is not positive, or where
    one of the components ``walls`` is negative.
    """

    def __init__(self, inner: Polynomial, rows: Array, signs: Array, walls: Array) -> None:
        self.inner, self.rows, self.signs = inner, rows, signs
        self.variables, self.table = inner.variables, np.eye(len(rows))
        self.walls = walls
        self.offset: Array = self._parts(inner(np.zeros((1, self.variables))).T).prod(axis=1)[:, 0]
        used = ((inner.table.T != 0)[rows] & (signs != 0)[..., None]).any(axis=1)
        #: This takes the place of a polynomial's exponents. It is 0 if a function does not depend
        #: on a variable, 2 if it is even in that variable, and 3 otherwise.
        self.powers: Array = 2 * (used @ (inner.powers > 0)) + (used @ (inner.powers % 2 > 0))
        #: The search limit of each variable, and the size above which it counts as infinite.
        self.search_limit: Array = inner.sizes_at(SEARCH_LIMIT_FACTOR)
        self.infinite: Array = inner.sizes_at(INFINITY_FACTOR)

    def monomials(self, points: Array) -> Array:
        """The value of each function, with shape (batch, functions)."""
        values = self.inner(points)
        functions = self._parts(values.T).prod(axis=1).T - self.offset
        functions[np.any(values[:, self.walls] < -_WALL_TOLERANCE, axis=1)] = np.nan
        return functions

    def __call__(self, points: Array) -> Array:
        return self.monomials(points) @ self.table

    def mixed(self, table: Array) -> Ratios:
        """The same functions with another table."""
        other = copy.copy(self)
        other.table = table
        return other

    def slopes(self, point: Array) -> Array:
        """The derivatives at one point, with shape (components, K)."""
        parts = self._parts(self.inner(point[None]).T)[..., 0]
        inner, total = self.inner.slopes(point), np.zeros((len(self.rows), self.variables))
        for f, (rows, signs) in enumerate(zip(self.rows.T, self.signs.T, strict=True)):
            own = np.where(signs < 0, -(parts[:, f] ** 2), signs)
            total += (own * np.delete(parts, f, axis=1).prod(axis=1))[:, None] * inner[rows]
        return self.table.T @ total

    def along(self, origin: Array, variable: int) -> Array:
        """The Taylor series to x², without a constant, of the change as one variable moves by x."""
        series = np.zeros((3, self.inner.table.shape[1]))
        exact = self.inner.along(origin, variable)[:3]
        series[: len(exact)], series[0] = exact, self.inner(origin[None])[0]
        total = np.array([1.0, 0.0, 0.0])[:, None] * np.ones(len(self.rows))
        for rows, signs in zip(self.rows.T, self.signs.T, strict=True):
            a, b, c = np.where(signs != 0, series[:, rows], [[1.0], [0.0], [0.0]])
            with np.errstate(all="ignore"):
                a, b, c = np.where(
                    signs < 0, [1 / a, -b / a**2, b * b / a**3 - c / a**2], [a, b, c]
                )
            x, y, z = total
            total = np.array([x * a, x * b + y * a, x * c + y * b + z * a])
        total[0] = 0.0
        return np.nan_to_num(total, posinf=0.0, neginf=0.0) @ self.table

    def scales(self, origin: Array, distance: float = 1.0, default: float = 1.0) -> Array:
        """Return the scale of each variable, as for a polynomial, from the Taylor series."""
        return Polynomial.scales(self, origin, distance, default)  # type: ignore[arg-type]

    def turns(
        self, origin: Array, variable: int, target: Array, scale: float, ends: Array, step: int = 1
    ) -> tuple[Array, Array]:
        """Where the distance to a target has a local minimum, and a maximum, as one variable moves.

        Returns steps in x between ``ends``, found on a grid that spans eight decades of ``scale``.
        A larger ``step`` thins that out.
        """

        def distances(x: Array) -> Array:
            points = origin + np.outer(x, np.arange(self.variables) == variable)
            return np.nan_to_num(np.sum((self(points) - target) ** 2, axis=1), nan=np.inf)

        x = np.unique(np.clip(scale * np.concatenate([-_GRID[::step], [0], _GRID[::step]]), *ends))
        y = np.concatenate([[np.inf], distances(x), [np.inf]])
        # On a plateau rounding makes turning points of its own.
        noise = 1e-11 * (1 + np.where(np.isfinite(y), y, 0.0))[1:-1]
        low = np.flatnonzero((y[1:-1] < y[:-2] - noise) & (y[1:-1] <= y[2:] + noise))
        high = np.flatnonzero((y[1:-1] > y[:-2] + noise) & (y[1:-1] >= y[2:] - noise))
        left, right = x[np.maximum(low - 1, 0)], x[np.minimum(low + 1, len(x) - 1)]
        # Each round narrows the bracket eightfold.
        for _ in range(9):
            grid = np.linspace(left, right, 17)
            best, each = (
                distances(grid.ravel()).reshape(grid.shape).argmin(axis=0),
                np.arange(len(low)),
            )
            left, right = grid[np.maximum(best - 1, 0), each], grid[np.minimum(best + 1, 16), each]
        return grid[best, each], x[high]

    def _parts(self, values: Array) -> Array:
        """Return the factors of each function, with shape (functions, factors, batch).

        ``values`` has one row for each polynomial. A divisor is returned as its inverse.
        """
        inverse = 1 / np.where(values > 0, values, np.nan)
        return np.stack([np.ones_like(values), values, inverse])[self.signs, self.rows]


#: The functions of the coefficients in which a likelihood is linear.
Basis: TypeAlias = Polynomial | Ratios


def common_basis(
    products: Sequence[Product], active: Sequence[str], held: Mapping[str, float]
) -> tuple[list[Monomial], Basis, list[Terms]]:
    """The names of the functions, those functions, and each product as a sum of them.

    They are monomials, unless a product has a divisor, a wall or too many terms.
    """
    parts = [product.restricted(active, held) for product in products]
    sizes = [[len(terms) for terms in part.factors] for part in parts]
    large = any(math.prod(size) > max(_MAX_EXPANDED_PRODUCTS, *size, 0) for size in sizes)
    has_walls = (_walls_of(part.factors[i]).any() for part in parts for i in part.positive)
    if large or any(part.divisors for part in parts) or any(has_walls):
        return _ratio_basis(parts, active)
    expanded = [part.expanded() for part in parts]
    monomials = ordered(monomial for terms in expanded for monomial in terms)
    return monomials, Polynomial(powers_of(monomials, active), np.eye(len(monomials))), expanded


def _walls_of(terms: Terms) -> Array:
    """For each bin, whether a factor can turn negative. Beyond the second degree it is assumed to.

    A quadratic is (1, c)ᵀ A (1, c), and is never negative if A has no negative eigenvalue.
    """
    if np.any(terms[()] < 0) and not any(v[terms[()] < 0].any() for m, v in terms.items() if m):
        raise InputError("a factor is negative at the values of the fixed coefficients")
    place = {name: i + 1 for i, name in enumerate(coefficient_names(terms))}
    matrices = np.zeros((len(terms[()]), len(place) + 1, len(place) + 1))
    is_higher = np.zeros(len(matrices), dtype=bool)
    for monomial, values in terms.items():
        if len(monomial) > 2:
            is_higher |= values != 0
        else:
            i, j = [*(place[name] for name in monomial), 0, 0][:2]
            matrices[:, i, j] += values / 2
            matrices[:, j, i] += values / 2
    sizes = np.sqrt(np.abs(np.einsum("bii->bi", matrices)))
    sizes = np.where(sizes > 0, sizes, np.abs(matrices).max(axis=2) + 1e-300)
    lowest = np.linalg.eigvalsh(matrices / sizes[:, :, None] / sizes[:, None, :])[:, 0]
    return is_higher | (lowest < -1e-12)


def _ratio_basis(
    parts: Sequence[Product], active: Sequence[str]
) -> tuple[list[Monomial], Basis, list[Terms]]:
    """One function for each distinct factor of a bin, and one row for each distinct polynomial."""
    every = [terms for part in parts for terms in (*part.factors, *part.divisors)]
    monomials = [(), *ordered(monomial for terms in every for monomial in terms)]
    polynomials: dict[tuple[float, ...], int] = {}
    functions: dict[tuple[tuple[int, int], ...], int] = {}
    walls: set[int] = set()
    # For each bin of each product: its function or −1, and the number that multiplies it.
    cells = []
    for part in parts:
        signed = [(terms, 1) for terms in part.factors] + [(terms, -1) for terms in part.divisors]
        own: list[list[tuple[int, int]]] = [[] for _ in range(part.bins)]
        sizes = np.ones(part.bins)
        for position, (terms, sign) in enumerate(signed):
            table = np.array([terms.get(monomial, np.zeros(part.bins)) for monomial in monomials])
            is_wall = _walls_of(terms) if position in part.positive else np.zeros(part.bins, bool)
            for b, column in enumerate(table.T):
                size = (abs(column[0]) or 1.0) if column[1:].any() else column[0]
                sizes[b] *= size**sign
                if column[1:].any():
                    row = polynomials.setdefault(tuple((column / size).tolist()), len(polynomials))
                    own[b].append((row, sign))
                    walls.update([row] if is_wall[b] else [])
        numbers = [
            functions.setdefault(tuple(sorted(one)), len(functions)) if one else -1 for one in own
        ]
        cells.append((np.array(numbers), sizes))
    width = max(map(len, functions))
    padded = np.array([[*function, *[(0, 0)] * (width - len(function))] for function in functions])
    inner = Polynomial(powers_of(monomials, active), np.array(list(polynomials)).T)
    rows, signs = padded[..., 0].copy(), padded[..., 1].copy()
    basis = Ratios(inner, rows, signs, np.array(sorted(walls), dtype=np.int64))
    names: list[Monomial] = [(f"factor {number}",) for number in range(len(functions))]
    sums = [
        {
            (): sizes * np.where(numbers < 0, 1.0, basis.offset[numbers]),
            **{names[j]: sizes * (numbers == j) for j in np.unique(numbers[numbers >= 0])},
        }
        for numbers, sizes in cells
    ]
    return names, basis, sums
