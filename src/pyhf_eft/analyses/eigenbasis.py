"""The ``eigenbasis`` analysis: the directions in which coefficients are measured independently.

This is a principal component analysis of the expected Fisher information at the SM, with the
nuisance parameters profiled. It uses the singular value decomposition of a square root of that
matrix. The directions are orthonormal, and uncorrelated as far as the linear terms go.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from pyhf_eft.analyses.common.options import Options
from pyhf_eft.analyses.common.prepare import Prepared
from pyhf_eft.analyses.common.reporting import announced, provenance
from pyhf_eft.exceptions import InputError
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.gaussian_limit import regularised_information
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.hypothesis.method import Method
from pyhf_eft.polynomial import Array
from pyhf_eft.remarks import Remark, note, warning
from pyhf_eft.results.kinds.eigenbasis import Direction, Eigenbasis
from pyhf_eft.subspace import RANK_TOLERANCE
from pyhf_eft.workspace.names import listing

#: Eigenvalues whose relative difference is below this count as equal, since terms are published
#: with only about three digits.
_DEGENERACY_TOLERANCE = 1e-3
#: A smaller component of a unit vector is set to 0. This is a few tens of rounding errors in double
#: precision.
_MIN_COMPONENT = 1e-14


@single_threaded
def eigenbasis(model: Any, directions: int | None = None, **options: Any) -> Eigenbasis:
    """Diagonalise the expected information at the SM, with the nuisance parameters profiled.

    Only the linear terms enter, and the result depends on the units of the coefficients.

    Args:
        model: From ``workspace.model()``. The observations are never looked at. A coefficient
            that is fixed, or whose bounds exclude 0, stays out of the directions.
        directions: How many to keep, from the best measured on; by default all.
        **options: The :class:`Options` of every analysis.

    Returns:
        An :class:`Eigenbasis` with the directions EV1, EV2, ..., for ``build.rotate``. The
        largest component of each is positive.

    Example:
        >>> import pyhf_eft
        >>> spec = {"observed": [1.2], "sm": [1.0], "errors": [0.5], "terms": {"a": 3, "b": 4}}
        >>> pyhf_eft.eigenbasis(pyhf_eft.load(spec).model(), 1)
        Eigenvalues (method: asymptotic; data: SM Asimov)
        direction  eigenvalue  expected error  made of
        ---------  ----------  --------------  ---------------
        EV1        100         0.1             0.80 b + 0.60 a
        These are 1 of 2 directions.
    """
    options["blind"] = True
    prepared = Prepared(model, None, Options(**options))
    known = prepared.coefficients
    free = prepared.free() or ()
    names = tuple(name for name in known if name in free and not known[name].value)
    if not names:
        raise InputError("the model has no Wilson coefficient that is 0 in the SM")
    count = len(names) if directions is None else directions
    if not (isinstance(count, Integral) and 1 <= count <= len(names)):
        raise InputError(f"the number of directions must be from 1 to {len(names)}, not {count}")
    held = {name: known[name].value for name in free if name not in names}
    problem = prepared.problem(names, held=held)
    values, vectors = _diagonalise(problem)
    if not values.any():
        raise InputError(
            "the linear terms constrain no coefficient, so the information at the SM is 0"
        )
    remarks = _basis_warnings(names, values, vectors, count)
    if others := listing(name for name in known if name not in names):
        remarks.append(note("held", f"These are held, and are in no direction: {others}."))
    result = Eigenbasis(
        coefficients=names,
        directions=tuple(
            Direction(
                name=f"EV{index + 1}",
                eigenvalue=value,
                error=value**-0.5 if value else math.inf,
                components=dict(zip(names, vectors[index].tolist(), strict=True)),
            )
            for index, value in enumerate(values[:count].tolist())
        ),
        **provenance(problem, Method("asymptotic"), remarks),
    )
    return announced(result)


def _diagonalise(problem: Problem) -> tuple[Array, Array]:
    """The eigenvalues in falling order, and the eigenvectors as rows."""
    likelihood, size = problem.likelihood, len(problem.tested)
    # On Asimov data the fit is known without fitting.
    fit = Fit(likelihood, problem.sm, likelihood.nuisances.nominal, 0.0)
    information = regularised_information(fit, problem.data)
    slopes = information.terms @ likelihood.basis.slopes(fit.c)
    unprofiled = np.sqrt(information.weights @ slopes**2)
    # Forming the information matrix would square the condition number, so decompose its root.
    root: Any = np.linalg.qr(information.absorb(slopes)[1], mode="r")
    is_constrained = np.linalg.norm(root, axis=0) > RANK_TOLERANCE * unprofiled
    rank = int(is_constrained.sum())
    values, vectors = np.zeros(size), np.zeros((size, size))
    vectors[rank:, ~is_constrained] = np.eye(size - rank)
    if rank:
        _, singular, vectors[:rank, is_constrained] = np.linalg.svd(root[:, is_constrained])
        values[: len(singular)] = singular**2
    vectors[np.abs(vectors) < _MIN_COMPONENT] = 0.0
    noise_level = RANK_TOLERANCE * np.abs(vectors) @ unprofiled + _MIN_COMPONENT * unprofiled.max()
    values[values <= noise_level**2] = 0.0
    order = np.argsort(-values, kind="stable")
    largest = vectors[np.arange(size), np.abs(vectors).argmax(axis=1)]
    return values[order], (vectors * np.sign(largest)[:, None])[order] + 0.0


def _basis_warnings(
    names: Sequence[str], values: Array, vectors: Array, count: int
) -> list[Remark]:
    """Warnings about keeping the first ``count`` directions.

    They name flat directions, a cut between equal eigenvalues, and coefficients that drop out.
    """
    remarks, rank = [], int(np.count_nonzero(values))
    if count > rank:
        cause = (
            f"The linear terms constrain only {rank} directions. Those from EV{rank + 1} on are "
            "flat, and any mixture of them would do as well."
        )
        remarks.append(warning("arbitrary", cause, f"Keep {rank} directions to avoid that."))
    elif count < rank and values[count] > (1 - _DEGENERACY_TOLERANCE) * values[count - 1]:
        cause = (
            f"EV{count} and EV{count + 1} have the same eigenvalue, so their order is arbitrary."
        )
        remarks.append(warning("arbitrary", cause, "Keep both or neither."))
    if unused := listing(np.array(names)[~vectors[:count].any(axis=0)]):
        cause = (
            "These are in none of the directions, so the new basis sets them to 0, with their "
            f"quadratic terms: {unused}."
        )
        remarks.append(warning("unused", cause, "Keep more directions if they matter."))
    return remarks
