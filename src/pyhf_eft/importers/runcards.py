"""Read the likelihood's settings from a SMEFiT runcard, and refuse unsupported ones by name."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyhf_eft.builders.expressions import Expression
from pyhf_eft.builders.substitution import Substitution
from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.polynomial import MAX_DEGREE, coefficient_names, multiply, parse_monomial
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.lines import in_file
from pyhf_eft.workspace.storage.schema import check_ours, located

#: Keys that change the likelihood in a way that we cannot reproduce, with their names in messages.
_UNSUPPORTED_KEYS = {
    "rge": "the running of the coefficients with the scale (RGE)",
    "external_chi2": "an external likelihood",
}
#: The keys that are read.
_LIKELIHOOD_KEYS = """coefficients cutoff_scale data_path datasets default_order order pairwise_fits
    rot_to_fit_basis single_parameter_fits theory_path use_multiplicative_prescription use_quad
    use_t0 use_theory_covmat uv_couplings"""
#: Settings of SMEFiT's samplers, priors and output, which leave the likelihood as it is.
_SAMPLING_KEYS = """bounds cluster_num_live_points const_efficiency ceff efr frac_remain
    has_posterior initial_temp lepsilon maxiter mc_minimiser n_samples nlive replica restarts
    result_ID result_path store_raw target_evidence_unc target_post_unc toll use_bounds vectorized
    float64 restart_temp_ratio"""
#: Keys with which the runcard of a UV model describes the model to its readers. They are ignored.
_DESCRIPTION_KEYS = ("Model name", "UV Collection", "UV model")
#: Operators that SMEFiT has renamed. It refuses the old names, which its tables no longer have.
RENAMED = {"Opd": "OpBox"}
#: The words for true and false. SMEFiT reads YAML 1.1, which has more of them than YAML 1.2.
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclass(frozen=True)
class Entry:
    """One data set of a runcard."""

    name: str
    order: str
    #: The variant of the theory covariance, or None for none.
    variant: str | None


@dataclass(frozen=True)
class Runcard:
    """The settings that define the likelihood."""

    source: files.Source
    entries: list[Entry]
    #: Every coefficient of the runcard as a polynomial in the free ones, which may be a constant.
    relations: dict[str, Expression]
    free: list[str]
    #: The ``data_path``, ``theory_path`` and ``rot_to_fit_basis`` that the runcard states.
    paths: dict[str, str]
    quadratic: bool
    t0: bool
    multiplicative: bool
    cutoff: float | None
    #: Whether the runcard may name coefficients that are in no theory table.
    uv_couplings: bool
    #: Whether SMEFiT would fit all free coefficients together.
    is_global: bool

    def locate(self, key: str, remedy: str) -> Path:
        """The path under ``key``, which may be relative to the runcard or the working directory.

        ``remedy`` is the advice that ends each error message.
        """
        if key not in self.paths:
            raise InputError(f"there is no {key!r}; {remedy}")
        stated = Path(self.paths[key])
        folder = Path(self.source).parent if isinstance(self.source, str | os.PathLike) else Path()
        found = {path.resolve(): path for path in (folder / stated, stated) if os.path.exists(path)}
        if not found:
            raise InputError(f"/{key}: {self.paths[key]} does not exist; {remedy}")
        if len(found) > 1:
            raise InputError(
                f"/{key}: {self.paths[key]} exists both beside the runcard and in the working "
                f"directory; {remedy}"
            )
        return found.popitem()[1]


def read_runcard(source: files.Source) -> Runcard:
    """Read and check a runcard."""
    card = files.read(source, "runcard")
    with in_file(source, "runcard"):
        if isinstance(card, dict):
            _check_keys(card)
        check_ours(card, "smefit_runcard")
        relations, free = _resolve_relations(card["coefficients"])
        paths = ("data_path", "theory_path", "rot_to_fit_basis")
        return Runcard(
            source=source,
            entries=_entries(card),
            relations=relations,
            free=free,
            paths={key: card[key] for key in paths if card.get(key)},
            quadratic=_read_boolean(card, "use_quad"),
            t0=_read_boolean(card, "use_t0"),
            multiplicative=_read_boolean(card, "use_multiplicative_prescription"),
            cutoff=card.get("cutoff_scale"),
            uv_couplings=_read_boolean(card, "uv_couplings"),
            is_global=not (
                _read_boolean(card, "single_parameter_fits") or _read_boolean(card, "pairwise_fits")
            ),
        )


def _check_keys(card: Mapping[str, Any]) -> None:
    known = [
        *_LIKELIHOOD_KEYS.split(),
        *_SAMPLING_KEYS.split(),
        *_DESCRIPTION_KEYS,
        *_UNSUPPORTED_KEYS,
    ]
    for key, value in card.items():
        if key in _UNSUPPORTED_KEYS and value is not None and value is not False:
            raise InputError(f"/{key}: {_UNSUPPORTED_KEYS[key]} is not supported")
        if key not in known:
            raise InputError(
                f"/{key}: {unknown('key', key, known)} (remove it if it leaves the likelihood as "
                "it is)"
            )


def _read_boolean(card: Mapping[str, Any], key: str) -> bool:
    word = str(card.get(key, False)).casefold()
    if word not in _BOOLEANS:
        raise InputError(f"/{key}: {card[key]!r} is neither True nor False")
    return _BOOLEANS[word]


def _entries(card: Mapping[str, Any]) -> list[Entry]:
    """The runcard's data sets. Older runcards list bare names, with one ``order`` for all."""
    entries: list[Entry] = []
    default = card.get("default_order", "LO")
    for index, item in enumerate(card["datasets"]):
        if isinstance(item, str):
            item = {"name": item, "order": card.get("order", default)}
        if "order" not in item and card.get("order", default) != default:
            raise InputError(
                f"/order: versions of SMEFiT differ on whether this or {default} holds for "
                f"{item['name']}; call it 'default_order'"
            )
        if any(entry.name == item["name"] for entry in entries):
            raise InputError(f"/datasets/{index}: the data set {item['name']} is given twice")
        variant = (
            item.get("theory_cov", "current") if _read_boolean(card, "use_theory_covmat") else None
        )
        entries.append(Entry(item["name"], item.get("order", default), variant))
    return entries


def _resolve_relations(coefficients: Mapping[str, Any]) -> tuple[dict[str, Expression], list[str]]:
    """Every coefficient as a polynomial in the free ones, and the names of the free ones."""
    stated: dict[str, Expression] = {}
    free = []
    for name, entry in coefficients.items():
        with located(f"/coefficients/{name}"):
            if parse_monomial(name) != (name,):
                raise InputError("this is not the name of one coefficient")
            relation = _stated_relation(entry or {}, coefficients)
        if relation is None:
            free.append(name)
        else:
            stated[name] = relation
    resolved: dict[str, Expression] = {name: {(name,): 1.0} for name in free}
    while stated:
        ready = [n for n, one in stated.items() if resolved.keys() >= set(coefficient_names(one))]
        if not ready:
            raise InputError(
                f"/coefficients/{next(iter(stated))}: the relations of {listing(stated)} depend on "
                "each other in a circle"
            )
        for name in ready:
            total: Expression = {}
            for monomial, factor in stated.pop(name).items():
                with located(f"/coefficients/{name}"):
                    image = Substitution(resolved).image(monomial)
                for new, value in image.items():
                    total[new] = total.get(new, 0.0) + factor * value
            if not all(map(math.isfinite, total.values())):
                raise InputError(f"/coefficients/{name}: a number is too large to be finite")
            resolved[name] = total
    return resolved, free


def _stated_relation(entry: Mapping[str, Any], known: Mapping[str, Any]) -> Expression | None:
    """The relation that a coefficient's entry states, or None if the coefficient is free.

    SMEFiT writes a relation as a sum of products of factor × name^power.
    """
    if _BOOLEANS.get(str(entry.get("is_mass", False)).casefold(), True):
        raise InputError("a scan of a mass ('is_mass') is not supported")
    constrain = entry.get("constrain", False)
    if isinstance(constrain, bool | str):
        if str(constrain).casefold() not in _BOOLEANS:
            raise InputError(f"'constrain' must be True, False or a relation, not {constrain!r}")
        if _read_boolean(entry, "constrain") != (entry.get("value") is not None):
            raise InputError("a fixed coefficient needs both 'constrain: True' and a 'value'")
        return None if entry.get("value") is None else {(): float(entry["value"])}
    total: Expression = {}
    for addend in constrain if isinstance(constrain, list) else [constrain]:
        product: Expression = {(): 1.0}
        for name, given in addend.items():
            factor, power = given if isinstance(given, list) else (given, 1)
            if name not in known:
                raise InputError(unknown("coefficient", name, known))
            if power not in range(MAX_DEGREE + 1):
                raise InputError(
                    f"the power {power:g} of {name} is not supported: a relation must be a "
                    f"polynomial of at most degree {MAX_DEGREE}"
                )
            product = multiply(product, {(name,) * int(power): factor})
        for monomial, value in product.items():
            total[monomial] = total.get(monomial, 0.0) + value
    return total
