"""Read a polynomial such as ``0.5*x - y``. The text is parsed, never evaluated."""

from __future__ import annotations

import math
import re
from typing import Any, TypeAlias

from pyhf_eft.exceptions import InputError
from pyhf_eft.polynomial import MAX_DEGREE, Monomial, multiply, parse_monomial

#: A polynomial with one number for each monomial.
Expression: TypeAlias = dict[Monomial, Any]

#: The most characters in an expression. It leaves room for a sum over a thousand coefficients.
_MAX_EXPRESSION_LENGTH = 50_000
#: The deepest nesting of brackets. It is far more than a relation needs, and keeps the parser far
#: from Python's recursion limit.
_MAX_BRACKET_DEPTH = 20

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"{_NUMBER}|[-+*/^()]|[^-+*/^()\s]+")
#: Translates typographic minus and multiplication signs to ``-`` and ``*``.
_ASCII_OPERATORS = str.maketrans("−–·⋅×", "--***")


def parse_expression(text: str) -> Expression:
    """Parse numbers and names with ``+ - * / ^``, brackets, and ``sqrt`` of a number.

    >>> parse_expression("(x - 3*y) / 2 + x^2")
    {('x',): 0.5, ('y',): -1.5, ('x', 'x'): 1.0}
    """
    if len(text) > _MAX_EXPRESSION_LENGTH:
        raise InputError(
            f"the expression is longer than the limit of {_MAX_EXPRESSION_LENGTH} characters"
        )
    tokens = _TOKEN.findall(text.translate(_ASCII_OPERATORS).replace("**", "^"))[::-1]
    result = _parse_sum(tokens, 0)
    if tokens:
        raise InputError(f"unexpected {tokens[-1]!r}; write a product as 2*x, and a half as 0.5")
    if not all(map(math.isfinite, result.values())):
        raise InputError("a number is too large to be finite")
    return {monomial: value for monomial, value in result.items() if value}


def _take(tokens: list[str], *wanted: str) -> str | None:
    """Remove and return the next token if it is one of ``wanted``.

    The tokens are stored in reverse, so the next one is the last of the list.
    """
    return tokens.pop() if tokens and tokens[-1] in wanted else None


def _parse_sum(tokens: list[str], depth: int) -> Expression:
    total: Expression = {}
    while True:
        for monomial, value in _parse_product(tokens, depth).items():
            total[monomial] = total.get(monomial, 0.0) + value
        if not tokens or tokens[-1] not in ("+", "-"):
            return total


def _parse_product(tokens: list[str], depth: int) -> Expression:
    result = _parse_power(tokens, depth)
    while operator := _take(tokens, "*", "/"):
        factor = _parse_power(tokens, depth)
        if operator == "/":
            if factor.keys() != {()} or factor[()] == 0:
                raise InputError("only a number other than 0 can divide")
            factor = {(): 1 / factor[()]}
        result = _times(result, factor)
    return result


def _parse_power(tokens: list[str], depth: int) -> Expression:
    """Parse any leading signs, an atom, and an optional whole power."""
    result: Expression = {(): 1.0}
    while sign := _take(tokens, "+", "-"):
        if sign == "-":
            result[()] *= -1
    base, power = _parse_atom(tokens, depth), 1
    if _take(tokens, "^"):
        text = _take(tokens, *map(str, range(1, MAX_DEGREE + 1)))
        if text is None:
            raise InputError(f"a power must be a whole number from 1 to {MAX_DEGREE}")
        power = int(text)
    for _ in range(power):
        result = _times(result, base)
    return result


def _parse_atom(tokens: list[str], depth: int) -> Expression:
    """Parse a number, a name, an expression in brackets, or a square root."""
    if not tokens:
        raise InputError("a number or a name is missing at the end")
    token = tokens.pop()
    if re.fullmatch(_NUMBER, token):
        return {(): float(token)}
    if token in ("*", "/", "^", ")"):
        raise InputError(f"unexpected {token!r} where a number or a name is needed")
    if token != "(" and not _take(tokens, "("):
        return {parse_monomial(token): 1.0}
    if token not in ("(", "sqrt"):
        raise InputError(f"the only function is sqrt, not {token!r}")
    if depth >= _MAX_BRACKET_DEPTH:
        raise InputError(f"brackets are nested deeper than the limit of {_MAX_BRACKET_DEPTH}")
    inner = _parse_sum(tokens, depth + 1)
    if not _take(tokens, ")"):
        raise InputError("a closing bracket is missing")
    if token == "(":
        return inner
    if inner.keys() != {()} or inner[()] < 0:
        raise InputError("sqrt takes only a number that is not negative")
    return {(): math.sqrt(inner[()])}


def _times(left: Expression, right: Expression) -> Expression:
    if max(map(len, left)) + max(map(len, right)) > MAX_DEGREE:
        raise InputError(f"the expression is above the degree limit of {MAX_DEGREE}")
    return multiply(left, right)
