"""Import the whole fit that a SMEFiT runcard describes as one Gaussian measurement."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

from pyhf_eft.builders.editing import as_names
from pyhf_eft.builders.rotations import read_rotation
from pyhf_eft.builders.substitution import Substitution
from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.importers.from_smefit import DataSet, join, read_data_set
from pyhf_eft.importers.runcards import RENAMED, Entry, Runcard, read_runcard
from pyhf_eft.polynomial import Terms, coefficient_names, format_monomial, parse_terms
from pyhf_eft.remarks import LOG
from pyhf_eft.workspace.gaussian import GaussianMeasurement
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.lines import in_file

Folder: TypeAlias = "str | os.PathLike[str] | None"


def smefit_runcard(
    runcard: files.Source,
    *,
    data: Folder = None,
    theory: Folder = None,
    skip: Sequence[str] = (),
    t0: bool | None = None,
) -> GaussianMeasurement:
    """One Gaussian measurement with the data sets, settings and relations of a SMEFiT runcard.

    Args:
        runcard: A file or dict. Its ``min`` and ``max`` are priors, so they do not become bounds.
        data: The folder of the data files, in place of its ``data_path``.
        theory: The folder of the theory tables, in place of its ``theory_path``.
        skip: Data sets to leave out.
        t0: Whether to use the t0 prescription, in place of the runcard's ``use_t0``.

    Returns:
        The measurement in the runcard's free coefficients.

    Example:
        >>> import tempfile, pyhf_eft
        >>> data = {"data_central": 10, "statistical_error": 3, "systematics": [], "sys_names": []}
        >>> card = {
        ...     "use_quad": False, "use_t0": True, "use_theory_covmat": False,
        ...     "datasets": [{"name": "A", "order": "LO"}],
        ...     "coefficients": {"Oa": {}, "Ob": {"constrain": [{"Oa": 2}]}},
        ... }
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pyhf_eft.save(data, f"{folder}/A.yaml")
        ...     pyhf_eft.save({"best_sm": [9], "LO": {"Oa": [1], "Ob": [3]}}, f"{folder}/A.json")
        ...     smefit_runcard(card, data=folder)["terms"]
        {'Oa': [7.0]}
    """
    card, skipped = read_runcard(runcard), as_names(skip)
    use_t0 = card.t0 if t0 is None else t0
    with in_file(runcard, "runcard"):
        entries = _data_set_files(card, data, theory, skipped)
    sets = []
    for entry, data_file, theory_file in entries:
        one = read_data_set(
            data_file,
            theory_file,
            entry.order,
            entry.variant,
            use_t0,
            multiplicative=card.multiplicative,
            cutoff=card.cutoff,
        )
        if len(one.sm):
            sets.append(one._replace(name=entry.name, terms=_up_to_order(one, card)))
    with in_file(runcard, "runcard"):
        if not sets:
            raise InputError("no data point is left")
        spec = join(sets)
        terms = _in_fit_basis(parse_terms(spec["terms"], len(spec["sm"])), card)
        terms = _in_free_coefficients(terms, card, reduced=bool(skipped))
    spec["sm"] = spec["sm"] + terms.pop((), 0.0)
    spec["terms"] = {format_monomial(monomial): values for monomial, values in terms.items()}
    spec["description"] = _description(card, sets, skipped, use_t0)
    return GaussianMeasurement(spec, source=files.label(runcard, "runcard"))


def _data_set_files(
    card: Runcard, data: Folder, theory: Folder, skipped: Sequence[str]
) -> list[tuple[Entry, Path, Path]]:
    """The data sets that are not skipped, each with its data file and its theory file."""
    names = [entry.name for entry in card.entries]
    for name in skipped:
        if name not in names:
            raise InputError(f"cannot skip it: {unknown('data set', name, names)}")
    data = data or card.locate("data_path", "name the folder with --data (data=)")
    if theory is None and "theory_path" in card.paths:
        theory = card.locate("theory_path", "name the folder with --theory (theory=)")
    for folder in (data, theory or data):
        if not os.path.isdir(folder):
            raise InputError(f"{folder} is not a folder")
    found = [
        (entry, Path(data, f"{entry.name}.yaml"), Path(theory or data, f"{entry.name}.json"))
        for entry in card.entries
        if entry.name not in skipped
    ]
    missing = {e.name: path for e, *paths in found for path in paths if not os.path.isfile(path)}
    if missing:
        name, path = next(iter(missing.items()))
        others = f" (files are missing for {listing(missing)})" if len(missing) > 1 else ""
        raise InputError(
            f"/datasets/{names.index(name)}: there is no file {path}{others}; to go on without "
            f"the data set, say --skip {name} (skip=)"
        )
    return found


def _up_to_order(one: DataSet, card: Runcard) -> Terms:
    """A data set's terms: all if the runcard sets ``use_quad``, and else only the linear ones."""
    return {m: values for m, values in one.terms.items() if card.quadratic or len(m) == 1}


def _in_fit_basis(terms: Terms, card: Runcard) -> Terms:
    """The terms after the runcard's rotation, if it has one. Operators outside it are set to 0."""
    if "rot_to_fit_basis" not in card.paths:
        return terms
    names = coefficient_names(terms)
    path = card.locate("rot_to_fit_basis", "give its full path")
    relations = read_rotation(path, names).relations
    return Substitution({name: relations.get(name, {}) for name in names})(terms)


def _in_free_coefficients(terms: Terms, card: Runcard, reduced: bool) -> Terms:
    """The terms in the runcard's free coefficients.

    Operators that the runcard does not name are set to 0, and fixed ones give a constant term.
    ``reduced`` says that data sets were skipped, so that a coefficient may have no terms.
    """
    names = coefficient_names(terms)
    used = {c for name in names for c in coefficient_names(card.relations.get(name, {}))}
    absent = [name for name in card.relations if name not in {*names, *used}]
    if old := next((name for name in absent if name in RENAMED), None):
        raise InputError(f"/coefficients/{old}: SMEFiT has renamed {old} to {RENAMED[old]}")
    if absent and not (card.uv_couplings or reduced):
        raise InputError(
            f"/coefficients/{absent[0]}: no data set has a term of it: "
            f"{unknown('operator', absent[0], names)}"
        )
    result = Substitution({name: card.relations.get(name, {}) for name in names})(terms)
    left = coefficient_names(result)
    if not left:
        raise InputError("/coefficients: no data set depends on a free coefficient")
    if lost := [name for name in card.relations if name in {*absent, *card.free} - set(left)]:
        LOG.info(f"No data set depends on these, so they are left out: {listing(lost)}.")
    if () in result:
        fixed = listing(name for name, one in card.relations.items() if one.get(()))
        LOG.info(
            f"The fixed values of {fixed} are part of 'sm', so the SM hypothesis has them too."
        )
    return result


def _description(card: Runcard, sets: Sequence[DataSet], skipped: Sequence[str], t0: bool) -> str:
    clauses = [f"SMEFiT {', '.join(one.name for one in sets)}"]
    if skipped:
        clauses.append(f"without {', '.join(skipped)}")
    clauses.append("quadratic" if card.quadratic else "linear")
    clauses.append("theory covariance" if card.entries[0].variant else "no theory covariance")
    clauses.append("t0" if t0 else "no t0")
    if card.multiplicative:
        clauses.append("terms scaled to best_sm")
    if card.cutoff is not None:
        clauses.append(f"scales below {card.cutoff:g} GeV")
    if card.is_global and len(card.free) > 1:
        clauses.append("a global fit (use --profile all)")
    return "; ".join(clauses)
