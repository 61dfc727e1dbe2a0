"""Read the STXS parametrisations of Combine's STXStoSMEFT model and of EFTScalingEquations."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from pyhf_eft.exceptions import InputError
from pyhf_eft.polynomial import MAX_TERMS, Monomial, parse_monomial
from pyhf_eft.remarks import LOG
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.lines import in_file
from pyhf_eft.workspace.storage.schema import check_ours, located

#: The terms of one cross section or width, relative to the SM.
Equation: TypeAlias = dict[Monomial, float]

#: The key of the total width in the file of the decays.
TOTAL = "tot"


@dataclass(frozen=True)
class Equations:
    """An STXS parametrisation: the equation of each bin, each partial width and the total width."""

    production: dict[str, Equation]
    partial_widths: dict[str, Equation]
    total_width: Equation


def read_equations(
    production: files.Source, decays: files.Source, pois: files.Source | None
) -> Equations:
    """Read the production and decay files, in the coefficients of ``pois`` if that is given."""
    sources = {"production": production, "decays": decays}
    documents = {kind: files.read(source, kind) for kind, source in sources.items()}
    for kind, document in documents.items():
        with in_file(sources[kind], kind):
            _check(document, kind)
    keys = [key for document in documents.values() for one in document.values() for key in one]
    units = {} if pois is None else _read_units(pois)
    names = [key[2:] for key in keys if key.startswith("A_")]
    names += [key[2:-2] for key in keys if key.startswith("B_") and key.endswith("_2")]
    ranks = {name: rank for rank, name in enumerate(dict.fromkeys([*units, *names]))}
    found = {}
    for kind, document in documents.items():
        with in_file(sources[kind], kind):
            found[kind] = {label: _equation(label, one, ranks) for label, one in document.items()}
    if pois is not None:
        present = {c for part in found.values() for one in part.values() for m in one for c in m}
        if present.isdisjoint(units):
            raise InputError(f"{files.label(pois, 'pois')}: none of these is in the equations")
        if dropped := sorted(present - units.keys()):
            LOG.info(
                f"These are not in {files.label(pois, 'pois')}, so they are 0: {listing(dropped)}."
            )
        for part in found.values():
            part.update({label: _rescaled(one, units) for label, one in part.items()})
    total = found["decays"].pop(TOTAL)
    return Equations(found["production"], found["decays"], total)


def _check(document: Any, kind: str) -> None:
    if not (isinstance(document, dict) and document):
        raise InputError("a mapping from each bin or decay to its terms is needed")
    for label, terms in document.items():
        if not isinstance(terms, dict):
            raise InputError(f"/{label}: a mapping of terms, such as A_chg, is needed")
        if len(terms) > 2 * MAX_TERMS:  # Each term may have a second key for its error.
            raise InputError(f"/{label}: more terms than the limit of {MAX_TERMS}")
    if kind == "production" and TOTAL in document:
        raise InputError(f"/{TOTAL}: this file has the decays; give the production file first")
    if kind == "decays" and TOTAL not in document:
        raise InputError(
            f"there is no total width {TOTAL!r}; if the entries are branching ratios already, add "
            f'"{TOTAL}": {{}}'
        )


def _equation(label: str, terms: Mapping[str, Any], ranks: Mapping[str, int]) -> Equation:
    """The non-zero terms of one bin or decay, as Combine reads them.

    Keys that start with ``u_`` hold Monte Carlo errors, and are skipped. Of a pair that is given in
    both orders, the key counts whose coefficients are in the order of their ``ranks``.
    """
    spellings: dict[Monomial, dict[str, tuple[int, ...]]] = {}
    for key, value in terms.items():
        if key.startswith(("u_A_", "u_B_")):
            continue
        with located(f"/{label}/{key}"):
            factors = _factors(key, ranks)
            if type(value) not in (int, float):
                raise InputError(f"{str(value)[:40]!r} where a number is needed")
        order = () if key.endswith("_2") else tuple(ranks.get(name, len(ranks)) for name in factors)
        spellings.setdefault(tuple(sorted(factors)), {})[key] = order
    chosen = {monomial: min(keys, key=keys.__getitem__) for monomial, keys in spellings.items()}
    if twice := [chosen[m] for m, keys in spellings.items() if len({terms[k] for k in keys}) > 1]:
        LOG.info(
            f"In {label}, as in Combine, the other order of these is not used: {listing(twice)}."
        )
    return {monomial: float(terms[key]) for monomial, key in chosen.items() if terms[key]}


def _factors(key: str, names: Collection[str]) -> tuple[str, ...]:
    """The factors of a key in order: c for ``A_c``, c·c for ``B_c_2``, and c·d for ``B_c_d``."""
    kind, _, rest = key.partition("_")
    factors: list[tuple[str, ...]] = []
    if kind == "A":
        factors = [(rest,)]
    elif kind == "B" and rest.endswith("_2"):
        factors = [(rest[:-2], rest[:-2])]
    elif kind == "B":
        factors = [(rest[:i], rest[i + 1 :]) for i, letter in enumerate(rest) if letter == "_"]
        if len(factors) > 1:  # The names hold underscores, so only known names can split the key.
            factors = [pair for pair in factors if all(name in names for name in pair)]
    if len(factors) != 1 or any(parse_monomial(name) != (name,) for name in factors[0]):
        raise InputError("this is not A_c, B_c_2, or B_c_d in exactly one way")
    return factors[0]


def _read_units(source: files.Source) -> dict[str, tuple[str, float]]:
    """For each coefficient c in ``pois.yaml``, its new name x and the factor k in c = k·x.

    Powers of 10 are named as in Combine: chgXE3 is chg × 10³.
    """
    document, units = files.read(source, "pois"), {}
    with in_file(source, "pois"):
        check_ours(document, "stxs_pois")
        for name, entry in document.items():
            if {"exponent", "multiplier"} <= entry.keys():
                raise InputError(f"/{name}: give either 'exponent' or 'multiplier'")
            unit = entry.get("multiplier", 10.0 ** -entry.get("exponent", 0))
            exponent = round(-math.log10(unit))
            if not math.isclose(unit, 10.0**-exponent):
                units[name] = f"{name}_scaled", unit
            elif exponent:
                units[name] = f"{name}XE{str(exponent).replace('-', 'm')}", unit
            else:
                units[name] = name, unit
    return units


def _rescaled(equation: Equation, units: Mapping[str, tuple[str, float]]) -> Equation:
    """The equation in the rescaled coefficients. Terms with other coefficients are dropped."""
    return {
        tuple(sorted(units[c][0] for c in monomial)): value
        * math.prod(units[c][1] for c in monomial)
        for monomial, value in equation.items()
        if units.keys() >= set(monomial)
    }
