"""The base classes of all results, which print them and convert them to JSON."""

from __future__ import annotations

import functools
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence, Sized
from dataclasses import dataclass, replace
from importlib import metadata
from typing import Annotated, Any, ClassVar, Protocol

from numpy.typing import ArrayLike
from scipy import special

from pyhf_eft._version import __version__
from pyhf_eft.json_text import format_json, write_json
from pyhf_eft.remarks import Remark
from pyhf_eft.results.sheet import TERMINAL, Rounded, Sheet, probability
from pyhf_eft.results.tables import Table, natural, terminal_width
from pyhf_eft.results.terminal import USUAL_SETTINGS, rendered

#: The version of the JSON of results. Raise it when a key is removed or changes its meaning. JSON
#: that states no version is version 1.
FORMAT_VERSION = 2
#: The metadata of a field that is left out of the JSON, because it holds an object and not data.
NOT_IN_JSON = {"saved": False}
#: A title lists up to this many coefficients by name, and otherwise gives their number, so that it
#: stays about one line long.
_MAX_NAMES_IN_TITLE = 6

#: The types of numbers that can be −∞ or +∞, which a null in the JSON then stands for.
Low = Annotated[float, -math.inf]
High = Annotated[float, math.inf]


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
    """One or several results, which print as a table and save as the JSON of ``load_result``."""

    @property
    @abstractmethod
    def _results(self) -> Sequence[Result]: ...

    @property
    def warnings(self) -> tuple[str, ...]:
        """The limits of the result, each with what to do. It is empty if there are none."""
        return warnings_of(self._results)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the program decided, and why."""
        found = (one for result in self._results for one in result.remarks if not one.is_warning)
        return tuple(dict.fromkeys(map(str, found)))

    def __repr__(self) -> str:
        return table_of(self._results).text(terminal_width()) if self._results else "()"

    def _repr_html_(self) -> str | None:
        return table_of(self._results).html() if self._results else None

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The content, in JSON's types."""

    def to_json(self) -> str:
        """The content of ``to_dict`` as JSON text."""
        return format_json(self.to_dict(), indent=2, allow_nan=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write ``to_json`` to a file, which is gzipped if its name ends in ``.gz``."""
        write_json(path, self.to_json())


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(Saveable):
    """A frozen result. It prints as a table and converts to strict JSON.

    Attributes:
        method: The method that was asked for.
        seed: The seed of all sampling and searching.
        profiled: The coefficients that were profiled; all others not tested were held.
        blind: Whether SM Asimov data replaced the observations.
        remarks: The records behind ``warnings`` and ``notes``, each with its ``kind``.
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
    remarks: tuple[Remark, ...] = ()
    method_used: str = ""
    method_reason: str | None = None
    searches: Searches | None = None
    changes: tuple[str, ...] = ()
    name: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "method_used", self.method_used or self.method)

    @abstractmethod
    def _sheets(self, form: str) -> Iterator[Sheet]:
        """The tables of this result for one form, such as ``TERMINAL``."""

    def _parallel_lists(self) -> list[tuple[Sized, ...]]:
        """Groups of lists that must be equally long. ``load_result`` checks them."""
        return []

    def to_dict(self) -> dict[str, Any]:
        """The result in JSON's types, for ``load_result``. Values that are not finite are None."""
        # Importing the serialiser takes a moment, and most runs save nothing.
        from pyhf_eft.results.serial import to_json_types

        texts = {"warnings": list(self.warnings), "notes": list(self.notes)}
        return {**header(self._type), **to_json_types(self), **texts, "versions": dict(versions())}

    @property
    def _results(self) -> Sequence[Result]:
        return [self]

    @property
    def _settings(self) -> dict[str, str]:
        """How the result was computed, as text for a title, a caption or a column."""
        own = {
            "name": self.name,
            "data": "SM Asimov" * self.blind,
            "profiled": few(self.profiled),
            "model": ", ".join(self.changes),
        }
        return {"method": self.method_used, **USUAL_SETTINGS, **{k: v for k, v in own.items() if v}}


def sheets_of(result: Result, form: str) -> list[Sheet]:
    """The tables of a result that have any rows, with its settings and warnings."""
    return [described(sheet, result) for sheet in result._sheets(form) if sheet.rows]


def described(sheet: Sheet, result: Result) -> Sheet:
    """A table with the settings of a result, and with the causes of its warnings."""
    causes = [remark.cause for remark in result.remarks if remark.is_warning]
    return replace(sheet, settings=result._settings, warnings=causes)


def table_of(results: Sequence[Result]) -> Table:
    """The results for a terminal. Those of one kind share their tables."""
    sheets = (sheet for result in results for sheet in sheets_of(result, TERMINAL))
    return rendered(sheets, warnings_of(results))


def warnings_of(results: Sequence[Result]) -> tuple[str, ...]:
    """The first warning of each kind, which names the other coefficients that have one too."""
    alike: dict[str, dict[str, Remark]] = {}
    for result in results:
        for remark in (one for one in result.remarks if one.is_warning):
            alike.setdefault(remark.kind, {}).setdefault(getattr(result, "poi", ""), remark)
    texts = []
    for by_name in alike.values():
        (_, first), *others = by_name.items()
        names = ", ".join(name for name, remark in others if remark != first)
        texts.append(
            f"{first} There is a warning of this kind for {names} too." if names else first
        )
    return tuple(map(str, texts))


def counted(number: int, singular: str, plural: str) -> str:
    """A number with its noun, such as "1 coefficient" or "2 coefficients"."""
    return f"{number} {singular if number == 1 else plural}"


def few(names: Sequence[str]) -> str:
    """The names of the coefficients, or only their number if there are too many for a title."""
    in_order = sorted(names, key=natural)
    return f"{len(names)} coefficients" if len(names) > _MAX_NAMES_IN_TITLE else ", ".join(in_order)


def header(result_type: str) -> dict[str, Any]:
    """The keys that say how to read a saved result."""
    return {"format_version": FORMAT_VERSION, "result_type": result_type}


@functools.cache
def versions() -> dict[str, str]:
    """The versions of the packages that a result depends on."""
    names = ("pyhf", "numpy", "scipy", "iminuit", "numba")
    return {"pyhf-eft": __version__, **{name: metadata.version(name) for name in names}}


def significance_of(pvalue: float | None) -> float | None:
    """Φ⁻¹(1 − p): the p-value in standard deviations, one-sided as in a claim of discovery."""
    return None if pvalue is None else 0.0 - float(special.ndtri(pvalue))


@dataclass(frozen=True)
class SMTest:
    """The test of the coefficients at 0. A p-value is None where the result's remarks say why."""

    q: High
    pvalue: float | None
    pvalue_error: float
    wilks_pvalue: float | None
    #: Whether the toys ran out, so that the p-value is only an upper bound.
    pvalue_is_bound: bool = False
    #: Φ⁻¹(1 − p). It is always computed from the p-value, whatever is passed in.
    significance: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "significance", significance_of(self.pvalue))


def pvalue_cells(test: Any, prefix: str = "") -> dict[str, Any]:
    """The cells of the p-value of an :class:`SMTest` or a ``PointTest``, and of its significance.

    Above p = 0.5 the significance is negative, which would read as a deficit, so none is given.
    """
    size, is_bound = test.significance, test.pvalue_is_bound
    shown = Rounded(size if size is not None and size > 0 else math.nan, 10.0)
    return {
        f"{prefix}p-value": probability(test.pvalue, test.pvalue_error, is_bound),
        f"{prefix}significance": f"> {size:.1f}" if is_bound else shown,
    }
