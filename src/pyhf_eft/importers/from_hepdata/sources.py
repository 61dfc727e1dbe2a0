"""Decide the role of each source of error: correlated between bins, uncorrelated, or ignored.

HEPData's format does not say how an error is correlated. Nor do the signs: published tables give
signs to errors that are independent in each bin. So the user decides wherever it matters.
"""

from __future__ import annotations

import itertools
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from pyhf_eft.exceptions import InputError, InputWarning, flags, unknown
from pyhf_eft.importers.from_hepdata.tables import Shifts
from pyhf_eft.polynomial import Array
from pyhf_eft.remarks import LOG

#: Two errors agree if they differ by less than this share, which rounding and asymmetry can
#: explain.
ERROR_TOLERANCE = 0.1
#: What is left open hardly matters if it changes the variance of no combination of bins by this
#: share, which is 5% of its error.
MAX_OPEN_EFFECT = 0.1

#: The label that HEPData's documentation gives to the statistical error of the data.
_STATISTICAL = re.compile(r"stat(istical)?\.?( ?(\[%]|\(%\)))?", re.I)
_CALLED_A_SUM = re.compile(r"(?<![a-z])tot(al)?(?![a-z])|stat.*(\+|plus).*sys", re.I)
#: A breakdown lists coherent shifts, but a label that speaks of statistics or of correlation may be
#: an exception. These words only ever lead to a question.
_MAY_BE_INDEPENDENT = re.compile(r"stat|cor|mc|monte", re.I)


class Source(NamedTuple):
    """One source of error. Its ``role`` is None while that is open."""

    label: str
    pair: Array
    role: str | None

    @property
    def sizes(self) -> Array:
        """The error in each bin: the mean size of the upward and the downward shift."""
        return sizes_of(self.pair)

    @property
    def vectors(self) -> Array:
        """Two rows whose outer products sum to the covariance, if the source is correlated.

        The first is half of up − down. The second is what both variations share where they move a
        bin the same way. In each bin their squares sum to that of the mean size.
        """
        up, down = self.pair
        return np.array([(up - down) / 2, np.sign(up) * np.sqrt(np.maximum(up * down, 0))])


class Stated:
    """The roles that the user gives. An exact label overrides a pattern."""

    def __init__(self, labels: Sequence[str], patterns: Mapping[str, Sequence[str]]) -> None:
        spelled: dict[str, set[str]] = {}
        matched: dict[str, set[str]] = {}
        for role, texts in patterns.items():
            for text in texts:
                for label in matching(text, labels):
                    (spelled if label == text else matched).setdefault(label, set()).add(role)
        for label, found in (matched | spelled).items():
            if len(found) > 1:
                raise InputError(f"the error {label!r} is called {' and '.join(sorted(found))}")
        self.roles = {label: min(found) for label, found in (matched | spelled).items()}
        self.named = set(spelled)


def sizes_of(pair: Array) -> Array:
    """The mean size of an upward and a downward shift."""
    return np.abs(pair).mean(axis=0)


def matching(pattern: str, labels: Sequence[str]) -> list[str]:
    """The labels that a shell-style pattern matches; only the pattern itself if it is a label."""
    found = [pattern] if pattern in labels else [x for x in labels if fnmatchcase(x, pattern)]
    if not found:
        raise InputError(unknown("error label", pattern, labels))
    return found


def sums_among(shifts: Shifts, stated: Stated) -> list[str]:
    """The errors of one table that are sums of its other errors, and so must be left out.

    A label such as "total" and the numbers must both show a sum, the latter in most bins. If only
    one does, it is an error, unless the user has named that label.
    """
    squares = {k: sizes_of(p) ** 2 for k, p in shifts.items() if stated.roles.get(k) != "ignored"}
    unnamed = [label for label in squares if label not in stated.named and len(squares) > 1]
    called = [label for label in unnamed if _CALLED_A_SUM.search(label)]
    parts = {label: square for label, square in squares.items() if label not in called}
    whole = np.sum(list(parts.values()), axis=0)
    # A total of the systematic errors leaves out one part, which is the statistical error.
    wholes = [whole, *(whole - part for part in parts.values())] if len(parts) > 1 else []
    doubtful = [
        k for k in called if not any(np.mean(_agree(squares[k], one)) >= 0.5 for one in wholes)
    ]
    doubtful += [
        label
        for label in unnamed
        if label in parts and len(parts) > 2 and not _STATISTICAL.fullmatch(label)
        if shifts[label][0].min() >= 0 and _agree(parts[label], whole - parts[label]).all()
    ]
    if doubtful:
        raise InputError(
            f"the error {doubtful[0]!r} may be the sum of others, which would then count twice. "
            f"Leave out it or them, as with {flags('ignore', doubtful)}. If it is a source of its "
            f"own, say {flags('correlated', doubtful)}, or the same with --uncorrelated"
        )
    return called


def sources_of(shifts: Shifts, stated: Stated, sums: Sequence[str], listed: bool) -> list[Source]:
    """The errors of a table, or with ``listed`` of a breakdown, with the roles that are settled."""
    has_signs = any(pair[0].min() < 0 for pair in shifts.values())

    def role(label: str, pair: Array) -> str | None:
        if label in sums or label in stated.roles:
            return "ignored" if label in sums else stated.roles[label]
        if _STATISTICAL.fullmatch(label) or np.count_nonzero(sizes_of(pair)) < 2:
            return "uncorrelated"
        is_shift = listed and has_signs and not _MAY_BE_INDEPENDENT.search(label)
        return "correlated" if is_shift else None

    return [Source(label, pair, role(label, pair)) for label, pair in shifts.items()]


def covariance_of(sources: Iterable[Source], bins: int) -> Array:
    """The covariance of the sources. One whose role is open counts half in each way."""
    shares = {"correlated": 1.0, "uncorrelated": 0.0, None: 0.5}
    used = [(one, shares[one.role]) for one in sources if one.role != "ignored"]
    rows = np.reshape([share**0.5 * one.vectors for one, share in used if share], (-1, bins))
    variances = sum(((1 - share) * one.sizes**2 for one, share in used), np.zeros(bins))
    return rows.T @ rows + np.diag(variances)


def independent_effect(sizes: Array, precision: Array) -> float:
    """A bound on the share of any combination's variance that independent errors make up.

    ``precision`` is the inverse of the covariance. The bound is Gershgorin's.
    """
    return float(np.max(sizes * (np.abs(precision) @ sizes)))


def settled(sources: Sequence[Source], stated: Stated, precision: Array) -> list[Source]:
    """The sources with a role for each. An open one that changes the result is an error."""

    def effect(one: Source) -> float:
        coherent = float(np.sum(one.vectors @ precision * one.vectors))
        return max(coherent, independent_effect(one.sizes, precision))

    effects = sorted((effect(one), one.label) for one in sources if one.role is None)
    totals = itertools.accumulate(size for size, _ in effects)
    asked = [k for (_, k), total in zip(effects, totals, strict=True) if total > MAX_OPEN_EFFECT]
    if asked:
        raise InputError(
            "the table does not say how some errors are correlated between bins, and that changes "
            "the result. Give a --covariance, --correlation or --breakdown table. Or, if each "
            f"moves all bins together, say {flags('correlated', asked[::-1])}, with --uncorrelated "
            "for any that is independent in each bin, as that of a simulation's size is"
        )
    if effects:
        labels = ", ".join(repr(label) for _, label in effects)
        LOG.info(f"These errors count as correlated, which hardly changes the result: {labels}.")
    assumed = [one for one in sources if one.label not in stated.roles]
    if any(_STATISTICAL.fullmatch(one.label) for one in assumed):
        LOG.info("The statistical error counts as independent in each bin.")
    if unsigned := [
        one.label
        for one in assumed
        if one.role == "correlated" and one.pair[0].min() >= 0
        if effect(one) > MAX_OPEN_EFFECT
    ]:
        warnings.warn(
            "As shifts of a breakdown, some sources count as correlated between bins, although "
            f"they have no signs to show it. Confirm that with {flags('correlated', unsigned)}, or "
            "say --uncorrelated.",
            InputWarning,
            stacklevel=4,
        )
    return [one._replace(role=one.role or "correlated") for one in sources]


def _agree(square: Array, other: Array) -> Array:
    """In which bins two errors agree, which are given as their squares."""
    return np.isclose(np.sqrt(square), np.sqrt(np.abs(other)), rtol=ERROR_TOLERANCE, atol=0)
