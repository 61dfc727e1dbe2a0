"""The base classes of all results, which print them and convert them to JSON."""

from __future__ import annotations

import dataclasses
import functools
import json
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass
from importlib import metadata
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyhf_eft._version import __version__
from pyhf_eft.atomic import write_text
from pyhf_eft.results.tables import Table, probability, sigmas, terminal_width

#: The version of the JSON of results. Raise it when a key is removed or changes its meaning. JSON
#: that states no version is version 1.
FORMAT_VERSION = 2
#: The metadata of a field that is left out of the JSON, because it holds an object and not data.
NOT_IN_JSON = {"json": False}
#: A title lists up to this many coefficients by name, and otherwise gives their number, so that it
#: stays about one line long.
_MAX_NAMES_IN_TITLE = 6


@dataclass(frozen=True)
class Searches:
    """How many independent searches were started, and how many of them reached each minimum.

    ``reached`` is for the global minimum. ``conditional_reached`` is the lowest count among the
    conditional fits that the result rests on.
    """

    started: int
    reached: int | None
    conditional_reached: int | None


class QDistribution(Protocol):
    """What a result offers of the distribution of q; see ``pyhf_eft.distributions``."""

    name: str

    def sf(self, q: ArrayLike) -> Any: ...

    def isf(self, p: ArrayLike) -> Any: ...

    def rvs(self, size: Any = None, random_state: Any = None) -> Any: ...


class Saveable(ABC):
    """An object that can be saved as the JSON that ``load_result`` reads back."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The content, in JSON's types."""

    def to_json(self) -> str:
        """The content of ``to_dict`` as JSON text."""
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write ``to_json`` to a file, which is gzipped if its name ends in ``.gz``."""
        write_text(path, self.to_json() + "\n")


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(Saveable):
    """A frozen result. It prints as a table and converts to strict JSON.

    Attributes:
        method: The method that was asked for.
        seed: The seed of all sampling and searching.
        profiled: The coefficients that were profiled; all others not tested were held.
        blind: Whether SM Asimov data replaced the observations.
        warnings: Reasons for care, each with what to do. Empty if the result can be trusted.
        method_used: The method that ``auto`` chose. For any other method it equals ``method``.
        method_reason: Why ``auto`` chose that method; None for any other method.
        searches: How well the minima are established; None if there was no need to search.
        changes: What flags, ``edit`` or the functions of ``build`` changed in the model, such as
            ``"stat. only"``. Titles, legends and exported tables show it.
        name: What legends and tables call this result, if it was given one.
    """

    #: The ``result_type`` in the JSON, which is the name of the command that gives this result.
    _type: ClassVar[str]

    method: str
    seed: int
    profiled: tuple[str, ...]
    blind: bool
    warnings: tuple[str, ...]
    method_used: str = ""
    method_reason: str | None = None
    searches: Searches | None = None
    changes: tuple[str, ...] = ()
    name: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "method_used", self.method_used or self.method)

    @abstractmethod
    def _table(self) -> Table: ...

    def _parallel_lists(self) -> list[tuple[Sized, ...]]:
        """Groups of lists that must be equally long. ``load_result`` checks them."""
        return []

    def to_dict(self) -> dict[str, Any]:
        """The result in JSON's types, for ``load_result``. Values that are not finite are None."""
        return {**header(self._type), **jsonable(self), "versions": versions()}

    def _setting(self) -> str:
        """The end of a title: the method and the ``_conditions``, in parentheses."""
        parts = [f"method: {self.method}"]
        if self.method == "auto" and self.method_used != "auto":
            parts = [f"method: {self.method_used}, by auto"]
        return f"({'; '.join([*parts, *self._conditions()])})"

    def _conditions(self) -> list[str]:
        """What was profiled, and how the data and the model differ from the input."""
        parts = [self.name] if self.name else []
        if self.profiled:
            parts.append(f"profiled: {few(self.profiled)}")
        if self.blind:
            parts.append("blind: SM Asimov data")
        return [*parts, *self.changes]

    def _notes(self, subject: str = "") -> list[str]:
        """The notes below the table: why ``auto`` chose its method, and the search counts."""
        notes = []
        if self.method_reason:
            notes.append(f"auto chose {self.method_used}{subject}. {self.method_reason}")
        if self.searches and len(self.profiled) > 1:
            started, *counts = dataclasses.astuple(self.searches)
            least = min((count for count in counts if count is not None), default=started)
            notes.append(
                f"Each minimum{subject} was reached by at least {least} of {started} searches."
            )
        return notes

    def __repr__(self) -> str:
        return self._table().text(terminal_width())

    def _repr_html_(self) -> str:
        return self._table().html()


def counted(number: int, singular: str, plural: str) -> str:
    """A number with its noun, such as "1 coefficient" or "2 coefficients"."""
    return f"{number} {singular if number == 1 else plural}"


def few(names: Sequence[str]) -> str:
    """The names of the coefficients, or only their number if there are too many for a title."""
    return f"{len(names)} coefficients" if len(names) > _MAX_NAMES_IN_TITLE else ", ".join(names)


def header(result_type: str) -> dict[str, Any]:
    """The keys that say how to read a saved result."""
    return {"format_version": FORMAT_VERSION, "result_type": result_type}


@functools.cache
def _versions() -> dict[str, str]:
    others = {
        name: metadata.version(name) for name in ("pyhf", "numpy", "scipy", "iminuit", "numba")
    }
    return {"pyhf-eft": __version__, **others}


def versions() -> dict[str, str]:
    """The versions of the packages that a result depends on."""
    return dict(_versions())


def jsonable(value: Any) -> Any:
    """Dataclasses, tuples and arrays as dicts and lists, with None for what is not finite."""
    if dataclasses.is_dataclass(value):
        stored = (f.name for f in dataclasses.fields(value) if f.metadata.get("json", True))
        return {name: jsonable(getattr(value, name)) for name in stored}
    if isinstance(value, np.ndarray | np.generic):
        return jsonable(value.tolist())
    if isinstance(value, Mapping):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def significance_of(pvalue: float | None) -> float | None:
    """Φ⁻¹(1 − p): the p-value in standard deviations, one-sided as in a claim of discovery."""
    return None if pvalue is None else 0.0 - float(special.ndtri(pvalue))


@dataclass(frozen=True)
class SMTest:
    """The test of the coefficients at 0. A p-value is None where the result's warnings say why."""

    q: float
    pvalue: float | None
    pvalue_error: float
    wilks_pvalue: float | None
    #: Whether the toys ran out, so that the p-value is only an upper bound.
    pvalue_is_bound: bool = False
    #: Φ⁻¹(1 − p). It is always computed from the p-value, whatever is passed in.
    significance: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "significance", significance_of(self.pvalue))

    def _text(self) -> str:
        """The p-value with its significance."""
        p = probability(self.pvalue, self.pvalue_error, self.pvalue_is_bound, 2)
        size = sigmas(self.significance, self.pvalue_is_bound)
        return p if size == "-" else f"{p} ({size})"
