"""Monomials of Wilson coefficients, by name and as arrays."""

from __future__ import annotations

import copy
import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pyhf_eft.exceptions import InputError

Array: TypeAlias = NDArray[Any]
#: Coefficient names in sorted order, one per power. The empty monomial is the constant 1.
Monomial: TypeAlias = tuple[str, ...]
#: A polynomial by name: the per-bin factor of each monomial.
Terms: TypeAlias = dict[Monomial, Array]

#: The highest degree of a term. It allows several dimension-8 insertions, and keeps powers finite.
MAX_DEGREE = 12
#: The most terms, which bounds the memory that a file can ask for. It allows all quadratic terms of
#: 440 coefficients.
MAX_TERMS = 100_000
#: The most terms times coefficients. It allows that same model, whose exponents take 400 MB.
MAX_EXPONENTS = 50_000_000

#: Raised digits after a name. In raised brackets, as in cHq⁽³⁾, they are part of the name.
SUPERSCRIPT_POWER = re.compile(r"(?<![⁽⁻⁺⁰¹²³⁴-⁹])[⁰¹²³⁴-⁹]+")
_LOWERED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789")
#: The signs of multiplication that people and editors put in place of ``*``.
_TIMES = re.compile("[·⋅∙•×✕⨯∗＊]")

_NAME = r"""[^\s\d*^+\-/()=,.;:'"][^\s*^+\-/()=,;:'"]*"""
_FACTOR = re.compile(rf"\s*({_NAME})\s*(?:\^\s*([0-9]{{1,9}})\s*)?")


@functools.lru_cache(MAX_TERMS)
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
        array = np.array(values, dtype=float)
        if array.ndim and array.shape != (bins,):
            raise InputError(f"term {text!r} has {array.size} values for {bins} bins")
        terms[monomial] = array if array.ndim else np.full(bins, array)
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
    if len(monomials) * len(names) > MAX_EXPONENTS:
        raise InputError(
            f"{len(monomials):,} terms times {len(names):,} coefficients are above the limit of "
            f"{MAX_EXPONENTS:,}; choose fewer coefficients with --keep (build.keep)"
        )
    columns = {name: column for column, name in enumerate(names)}
    powers = np.zeros((len(monomials), len(names)), dtype=int)
    for row, monomial in enumerate(monomials):
        for name in filter(columns.__contains__, monomial):
            powers[row, columns[name]] += 1
    return powers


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


def value_range(series: Array, low: float, high: float) -> tuple[float, float]:
    """The least and greatest value of a polynomial in one variable between two limits."""
    series = np.trim_zeros(series, "b")
    if len(series) < 2:
        return float(series.sum()), float(series.sum())
    points = [x for x in (low, high, *stationary_points(series)) if low <= x <= high]
    values = [
        np.polyval(series[::-1], x)
        if abs(x) < 1e20 * (1 + abs(series[-1]) ** (-1 / (len(series) - 1)))
        else np.inf * series[-1] * np.sign(x) ** (len(series) - 1)
        for x in points
    ]
    return float(min(values)), float(max(values))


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
        #: For each monomial, the indices of the variables to multiply. An index equal to the number
        #: of variables stands for a factor of 1.
        self.factors: Array = (np.arange(degree)[:, None] >= filled[:, None]).sum(axis=2)

    def monomials(self, points: Array) -> Array:
        """The value of each monomial, with shape (batch, monomials)."""
        padded = np.ones((self.variables + 1, len(points)))
        padded[:-1] = points.T
        values = padded[self.factors[:, 0]]
        for column in self.factors.T[1:]:
            values *= padded[column]
        return values.T

    def __call__(self, points: Array) -> Array:
        return self.monomials(points) @ self.table

    def mixed(self, table: Array) -> Polynomial:
        """The same monomials with another table."""
        other = copy.copy(self)
        other.table = table
        return other

    def slopes(self, point: Array) -> Array:
        """The derivatives at one point, with shape (components, K)."""
        count, degree = self.factors.shape
        values, slopes = np.append(point, 1.0)[self.factors], np.zeros((count, self.variables + 1))
        for position in range(degree):
            others = np.delete(values, position, axis=1).prod(axis=1)
            slopes[np.arange(count), self.factors[:, position]] += others
        return self.table.T @ slopes[:, :-1]

    def along(self, origin: Array, variable: int) -> Array:
        """The series in x, without a constant, of the change as one variable moves by x."""
        rows = np.flatnonzero(self.powers[:, variable])
        own, factors = self.powers[rows, variable], self.factors[rows]
        others = np.where(factors == variable, 1.0, np.append(origin, 1.0)[factors]).prod(axis=1)
        series = np.zeros((int(own.max(initial=0)) + 1, len(own)))
        binomial = np.ones(len(own))
        for order in range(1, len(series)):
            binomial = binomial * (own - order + 1) / order
            series[order] = binomial * others * origin[variable] ** np.maximum(own - order, 0)
        return series @ self.table[rows]

    def scales(self, origin: Array, distance: float = 1.0, default: float = 1.0) -> Array:
        """How far each variable must move alone for the vector to move by ``distance``.

        A variable that acts only through others is measured with those moved by their own
        scale. One that never acts gets the default.
        """
        scales = np.array([reach(self.along(origin, i), distance) for i in range(self.variables)])
        known = np.isfinite(scales)
        moved = origin + np.where(known, scales, 1.0)
        for i in np.flatnonzero(~known):
            scales[i] = reach(self.along(moved, int(i)), distance)
        return np.where(np.isfinite(scales), scales, default)

    def sizes_at(self, distance: float) -> Array:
        """Return the size of each variable at which one of its terms reaches this length.

        In a term with several variables, all grow together in units of their scales. A variable
        that never acts gets the distance itself.
        """
        scales = self.scales(np.zeros(self.variables))
        lengths = np.linalg.norm(self.table, axis=1) * self.monomials(scales[None])[0]
        degrees = np.maximum(self.powers.sum(axis=1), 1)
        with np.errstate(divide="ignore"):
            factors = (distance / lengths) ** (1 / degrees)
        least = np.where(self.powers > 0, factors[:, None], np.inf).min(axis=0, initial=np.inf)
        return np.where(np.isfinite(least), scales * least, distance)
