"""Monomials of Wilson coefficients, by name and as arrays."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pyhf_eft.exceptions import InputError

Array: TypeAlias = NDArray[Any]
#: Coefficient names in sorted order, one per power. The empty monomial is the constant 1.
Monomial: TypeAlias = tuple[str, ...]
#: A polynomial by name: the per-bin factor of each monomial.
Terms: TypeAlias = dict[Monomial, Array]

#: Room for several dimension-8 insertions, and low enough that powers stay finite.
MAX_DEGREE = 12
#: All quadratic terms of 440 coefficients; it bounds the memory that a file can ask for.
MAX_TERMS = 100_000

#: Raised digits after a name. In raised brackets, as in cHq⁽³⁾, they are part of the name.
SUPERSCRIPT_POWER = re.compile(r"(?<![⁽⁻⁺⁰¹²³⁴-⁹])[⁰¹²³⁴-⁹]+")
_LOWERED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789")
#: The signs of multiplication that people and editors put in place of ``*``.
_TIMES = re.compile("[·⋅∙•×✕⨯∗＊]")

_NAME = r"""[^\s\d*^+\-/()=,.;:'"][^\s*^+\-/()=,;:'"]*"""
_FACTOR = re.compile(rf"\s*({_NAME})\s*(?:\^\s*([0-9]{{1,9}})\s*)?")


def parse_monomial(text: str) -> Monomial:
    """Read coefficient names joined by ``*`` or ``·``, with powers as ``^n``, ``**n`` or ``²``.

    >>> parse_monomial("cW * cHW^2"), parse_monomial("cHW²·cW")
    (('cHW', 'cHW', 'cW'), ('cHW', 'cHW', 'cW'))
    """
    names: list[str] = []
    typed = SUPERSCRIPT_POWER.sub(_typed_power, _TIMES.sub("*", text.replace("**", "^")))
    for factor in typed.split("*"):
        match = _FACTOR.fullmatch(factor)
        if match is None or not match[1].isprintable() or int(match[2] or 1) == 0:
            raise InputError(
                f"malformed monomial {text[:80]!r}: write coefficient names joined by '*', "
                "as in 'cW', 'cW*cHW' or 'cW^2'"
            )
        power = int(match[2] or 1)
        if len(names) + power > MAX_DEGREE:
            raise InputError(f"monomial {text[:80]!r} is above the degree limit of {MAX_DEGREE}")
        names += [match[1]] * power
    return tuple(sorted(names))


def _typed_power(match: re.Match[str]) -> str:
    """A name may follow a superscript without a sign between them."""
    joint = "*" if match.string[match.end() :][:1].isalpha() else ""
    return f"^{match[0].translate(_LOWERED)}{joint}"


def format_monomial(monomial: Monomial) -> str:
    """The spelling of a monomial in files and messages."""
    return "*".join(monomial)


def parse_terms(data: Mapping[str, Any], bins: int) -> Terms:
    """Turn ``{"cW": [...], "cW*cW": 0.1}`` into terms with one value for each bin."""
    if len(data) > MAX_TERMS:
        raise InputError(f"{len(data)} terms are above the limit of {MAX_TERMS}")
    terms: Terms = {}
    spelling: dict[Monomial, str] = {}
    for text, values in data.items():
        monomial = parse_monomial(text)
        if monomial in terms:
            raise InputError(
                f"{spelling[monomial]!r} and {text!r} are the same term: "
                "give it once, with its full coefficient"
            )
        array = np.asarray(values, dtype=float)
        if array.ndim and array.shape != (bins,):
            raise InputError(f"term {text!r} has {array.size} values for {bins} bins")
        terms[monomial] = np.broadcast_to(array, (bins,))
        spelling[monomial] = text
    return terms


def coefficient_names(monomials: Iterable[Monomial]) -> list[str]:
    """The names that occur, sorted."""
    return sorted({name for monomial in monomials for name in monomial})


def restrict(terms: Terms, active: Iterable[str], held: Mapping[str, float]) -> Terms:
    """The polynomial in ``active`` alone, with other names at their ``held`` value or 0."""
    keep = set(active)
    result: Terms = {}
    for monomial, values in terms.items():
        factor = 1.0
        for name in monomial:
            if name not in keep:
                factor *= held.get(name, 0.0)
        if factor:
            rest = tuple(name for name in monomial if name in keep)
            result[rest] = result.get(rest, 0.0) + factor * values
    return result


def multiply(left: Terms, right: Terms) -> Terms:
    """The product of two polynomials."""
    if len(left) * len(right) > 10 * MAX_TERMS:
        raise InputError(
            f"multiplying {len(left)} by {len(right)} terms is above the limit of "
            f"{10 * MAX_TERMS} products: test or profile fewer coefficients at once"
        )
    result: Terms = {}
    for first, a in left.items():
        for second, b in right.items():
            monomial = tuple(sorted(first + second))
            result[monomial] = result.get(monomial, 0.0) + a * b
    return result


def ordered(monomials: Iterable[Monomial]) -> list[Monomial]:
    """The distinct non-constant monomials, lowest degree first."""
    return sorted(set(monomials) - {()}, key=lambda monomial: (len(monomial), monomial))


def powers_of(monomials: Sequence[Monomial], names: Sequence[str]) -> Array:
    """The exponent of each name (column) in each monomial (row)."""
    rows = [[monomial.count(name) for name in names] for monomial in monomials]
    return np.array(rows, dtype=int).reshape(len(monomials), len(names))


def real_roots(series: Array) -> Array:
    """The real roots of a polynomial in one variable, given from the constant term up."""
    roots = np.roots(series[::-1])
    return np.sort(roots.real[np.abs(roots.imag) <= 1e-6 * np.abs(roots)])


def squared_norm(series: Array) -> Array:
    """The series of |k(x)|² for a curve k with one row of ``series`` per power of x."""
    gram = series @ series.T
    degrees = np.add.outer(np.arange(len(series)), np.arange(len(series)))
    return np.bincount(degrees.ravel(), gram.ravel())


def stationary_points(series: Array) -> Array:
    """Where a polynomial in one variable has zero slope."""
    return real_roots(series[1:] * np.arange(1, len(series)))


def reach(series: Array, distance: float) -> float:
    """The least |x| at which the curve is ``distance`` away from x = 0; inf if it never moves."""
    norms = np.linalg.norm(series[1:], axis=1)
    if not norms.any():
        return np.inf
    degrees = np.flatnonzero(norms) + 1
    unit = float(np.min((distance / norms[degrees - 1]) ** (1 / degrees)))
    moved = series * unit ** np.arange(len(series))[:, None] / distance
    moved[0] = 0.0
    equation = squared_norm(moved)
    equation[0] = -1.0
    equation[np.abs(equation) < 1e-14] = 0.0
    return unit * float(np.min(np.abs(real_roots(equation)), initial=10.0))


class Polynomial:
    """A vector of polynomials in K variables, evaluated for a batch of points.

    ``powers`` has one row of K exponents per monomial, and ``table`` one row of factors.

    >>> parabola = Polynomial(np.array([[1], [2]]), np.eye(2))
    >>> parabola(np.array([[3.0]])).tolist()
    [[3.0, 9.0]]
    """

    def __init__(self, powers: Array, table: Array) -> None:
        self.powers = powers
        self.table = table
        self.variables: int = powers.shape[1]
        degree = max(int(powers.sum(axis=1).max(initial=0)), 1)
        filled = np.cumsum(powers, axis=1)
        #: Each monomial as a list of variables to multiply, padded with the index of a 1.
        self.columns = (np.arange(degree)[:, None, None] >= filled).sum(axis=2)

    def monomials(self, points: Array) -> Array:
        """The value of each monomial, with shape (batch, monomials)."""
        padded = np.ones((self.variables + 1, len(points)))
        padded[:-1] = points.T
        values = padded[self.columns[0]]
        for column in self.columns[1:]:
            values *= padded[column]
        return values.T

    def __call__(self, points: Array) -> Array:
        shape = self.table.shape[1:]
        flat = self.table.reshape(len(self.table), int(np.prod(shape)))
        return (self.monomials(points) @ flat).reshape(len(points), *shape)

    @cached_property
    def gradient(self) -> Polynomial:
        """The derivatives, along a new last axis."""
        rows, variables = np.nonzero(self.powers)
        lowered = self.powers[rows] - np.eye(self.variables, dtype=int)[variables]
        powers, target = np.unique(lowered, axis=0, return_inverse=True)
        table = np.zeros((len(powers), *self.table.shape[1:], self.variables))
        factors = self.powers[rows, variables].reshape(-1, *[1] * (self.table.ndim - 1))
        table[target.ravel(), ..., variables] = factors * self.table[rows]
        return Polynomial(powers, table)

    def slope(self, points: Array, weights: Array) -> Array:
        """The gradient of the weighted sum of the components, with shape (batch, K)."""
        return np.einsum("bn,bnk->bk", weights, self.gradient(points))

    def curvature(self, points: Array, weights: Array) -> Array:
        """The Hessian of the weighted sum of the components, with shape (batch, K, K)."""
        second = self.gradient.gradient
        size = self.variables
        total = np.zeros((len(points), size * size))
        for value, table in zip(second.monomials(points).T, second.table, strict=True):
            total += (weights * value[:, None]) @ table.reshape(-1, size * size)
        return total.reshape(-1, size, size)

    def along(self, origin: Array, variable: int) -> Array:
        """The series in x of the curve through ``origin`` on which one variable moves by x."""
        own = self.powers[:, variable]
        others = np.prod(np.delete(origin**self.powers, variable, axis=1), axis=1)
        series = np.zeros((int(own.max(initial=0)) + 1, len(own)))
        binomial = np.ones(len(own))
        for order in range(len(series)):
            series[order] = binomial * others * origin[variable] ** np.maximum(own - order, 0)
            binomial = binomial * (own - order) / (order + 1)
        return series @ self.table

    def scales(self, origin: Array, distance: float = 1.0) -> Array:
        """How far each variable must move alone for the vector to move by ``distance``.

        A variable that acts only through others is measured with those moved by their own
        scale. One that never acts gets 1.
        """
        scales = np.array([reach(self.along(origin, i), distance) for i in range(self.variables)])
        known = np.isfinite(scales)
        moved = origin + np.where(known, scales, 1.0)
        for i in np.flatnonzero(~known):
            scales[i] = reach(self.along(moved, int(i)), distance)
        return np.where(np.isfinite(scales), scales, 1.0)
