"""Parse the formula of a ``rateParam`` into a product of powers. The text is never evaluated."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from pyhf_eft.exceptions import InputError

#: The most characters in a formula. It leaves room for dozens of factors, but not for so deep a
#: nesting of brackets that Python's stack would overflow.
_MAX_FORMULA_LENGTH = 400

_TOKEN = re.compile(
    r"(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?)|(?P<name>@[0-9]+|x\[[0-9]+\]|[\w:]+)"
    r"|(?P<sign>\*\*|[-+*/^(),])|."
)
_FUNCTIONS = {"pow": "pow", "TMath::Power": "pow", "sqrt": "sqrt", "TMath::Sqrt": "sqrt"}
_NOT_A_PRODUCT = "only products, quotients and powers of parameters and numbers can be expressed"


@dataclass(frozen=True)
class Formula:
    """A formula of the form constant × Π parameter^power × Π exp(slope × parameter)."""

    constant: float = 1.0
    powers: Mapping[str, float] = field(default_factory=dict)
    slopes: Mapping[str, float] = field(default_factory=dict)

    def __mul__(self, other: Formula) -> Formula:
        return Formula(
            self.constant * other.constant,
            _add_exponents(self.powers, other.powers),
            _add_exponents(self.slopes, other.slopes),
        )

    def __pow__(self, power: float) -> Formula:
        try:
            constant = math.pow(self.constant, power)
        except (OverflowError, ValueError):
            raise InputError(f"{self.constant:g} has no finite power {power:g}") from None
        return Formula(
            constant,
            {name: power * value for name, value in self.powers.items()},
            {name: power * value for name, value in self.slopes.items()},
        )

    @property
    def names(self) -> list[str]:
        """The parameters that the formula depends on."""
        return [*self.powers, *self.slopes]

    def expanded(self, meaning: Callable[[str], Formula]) -> Formula:
        """The formula with each parameter replaced by the formula ``meaning(name)``."""
        result = Formula(self.constant)
        for name, power in self.powers.items():
            result *= meaning(name) ** power
        for name, slope in self.slopes.items():
            result *= _exponential(slope, meaning(name))
        return result

    def renamed(self, old: str, new: str) -> Formula:
        """The formula with the parameter ``old`` renamed to ``new``."""
        return self.expanded(lambda name: parameter(new if name == old else name))


def parameter(name: str) -> Formula:
    """The formula that is one parameter."""
    return Formula(powers={name: 1.0})


def parse_formula(text: str, arguments: Sequence[str]) -> Formula:
    """Read RooFit's syntax, in which ``@0`` stands for the first argument.

    >>> parse_formula("(2*@0/sqrt(@1))", ["a", "b"])
    Formula(constant=2.0, powers={'a': 1.0, 'b': -0.5}, slopes={})
    """
    if len(text) > _MAX_FORMULA_LENGTH:
        raise InputError(f"it is longer than the limit of {_MAX_FORMULA_LENGTH} characters")
    places = {
        spelling: index
        for index, name in enumerate(arguments)
        for spelling in (name, f"@{index}", f"x[{index}]")
    }

    def in_python(token: re.Match[str]) -> str:
        if token["name"] in places:
            return f"_{places[token['name']]}"
        if token["name"] in _FUNCTIONS:
            return _FUNCTIONS[token["name"]]
        if token["name"]:
            raise InputError(f"{token['name']!r} is none of its arguments, and {_NOT_A_PRODUCT}")
        if not (token["number"] or token["sign"]):
            raise InputError(_NOT_A_PRODUCT)
        return token[0].replace("^", "**")

    try:
        tree = ast.parse(" ".join(map(in_python, _TOKEN.finditer(text))), mode="eval")
    except (SyntaxError, MemoryError):  # Python's parser raises MemoryError for deep brackets.
        raise InputError("it is malformed") from None
    return _formula_of_node(tree.body, arguments)


def _formula_of_node(node: ast.expr, arguments: Sequence[str]) -> Formula:
    def part(child: ast.expr) -> Formula:
        return _formula_of_node(child, arguments)

    match node:
        case ast.Constant(int() | float() as value):
            return Formula(float(str(value)))
        case ast.Name(name) if name.startswith("_"):
            return parameter(arguments[int(name[1:])])
        case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
            return Formula(-1.0 if isinstance(sign, ast.USub) else 1.0) * part(operand)
        case ast.BinOp(left, ast.Mult(), right):
            return part(left) * part(right)
        case ast.BinOp(ast.Constant(int() as top), ast.Div(), ast.Constant(int() as bottom)) if (
            bottom and top % bottom
        ):
            raise InputError(f"C++ would round {top}/{bottom} down; write {top}./{bottom}")
        case ast.BinOp(left, ast.Div(), right):
            return part(left) * part(right) ** -1
        case ast.BinOp(left, ast.Pow(), right) | ast.Call(ast.Name("pow"), [left, right], []):
            return _power(part(left), part(right))
        case ast.Call(ast.Name("sqrt"), [operand], []):
            return part(operand) ** 0.5
        case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
            first, second = part(left), Formula(-1.0 if isinstance(sign, ast.Sub) else 1.0)
            second *= part(right)
            if not (first.names or second.names):
                return Formula(first.constant + second.constant)
    raise InputError(_NOT_A_PRODUCT)


def _power(base: Formula, exponent: Formula) -> Formula:
    if not exponent.names:
        return base**exponent.constant
    if base.names or not base.constant > 0:
        raise InputError("only a positive number can have a parameter as its power")
    return _exponential(math.log(base.constant), exponent)


def _exponential(slope: float, exponent: Formula) -> Formula:
    """The formula exp(slope × exponent), for a number or a multiple of one parameter."""
    if not exponent.names:
        return Formula(math.e) ** (slope * exponent.constant)
    if exponent.slopes or list(exponent.powers.values()) != [1]:
        raise InputError("a power must be a number, or a multiple of one parameter")
    return Formula(slopes=dict.fromkeys(exponent.powers, slope * exponent.constant))


def _add_exponents(first: Mapping[str, float], second: Mapping[str, float]) -> dict[str, float]:
    """The sum of two mappings of powers or slopes, without the entries that cancel."""
    sums = {name: first.get(name, 0.0) + second.get(name, 0.0) for name in (*first, *second)}
    return {name: value for name, value in sums.items() if value}
