"""Decide the role of each source of error: correlated between bins, uncorrelated, or ignored.

The user's options decide first. Otherwise the source's label and signs suggest its role.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase

import numpy as np

from pyhf_eft.exceptions import InputError, InputWarning, unknown
from pyhf_eft.polynomial import Array
from pyhf_eft.workspace.names import listing

#: Labels of errors that are independent in each bin: "uncor", and the statistics of the data or of
#: a simulation. The statistical error of a calibration, such as "JES Statistical1" or
#: "RelativeStatEC", moves all bins together, and does not match.
_UNCORRELATED_LABEL = re.compile(
    r"(^(syst?[\W_]*)?|(mc|monte.?carlo|sim(ulation|ulated)?|data|bkg|background|signal|samples?"
    r"|unfold(ing)?|response|matrix|templates?)[\W_]*)stat(s|istics?|istical)?(unc|err|(?![a-z]))"
    r"(?!.*sys[a-z]*\W*$)|uncor",
    re.I,
)
#: Labels such as "sys" that name no single source, and so are sums over many.
_GENERIC_LABEL = re.compile(
    r"(syst?|systematics?|exp|error|unc|uncertainty)\W*(unc\w*|err\w*|\d+)?\W*", re.I
)
#: Labels such as "total" or "stat+sys", which may be the sum of other listed errors.
_TOTAL_LABEL = re.compile(r"(?<![a-z])tot(al)?(?![a-z])|stat.*(\+|plus).*sys", re.I)


def matching(pattern: str, labels: Sequence[str]) -> list[str]:
    """The labels that a shell-style pattern matches; only the pattern itself if it is a label."""
    found = [pattern] if pattern in labels else [x for x in labels if fnmatchcase(x, pattern)]
    if not found:
        raise InputError(unknown("error label", pattern, labels))
    return found


def stated_roles(labels: Sequence[str], patterns: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """The role that the user gives each label. An exact label overrides a pattern."""
    spelled: dict[str, set[str]] = {}
    matched: dict[str, set[str]] = {}
    for role, texts in patterns.items():
        for text in texts:
            for label in matching(text, labels):
                (spelled if label == text else matched).setdefault(label, set()).add(role)
    roles = matched | spelled
    for label, found in roles.items():
        if len(found) > 1:
            raise InputError(f"the error {label!r} is called {' and '.join(sorted(found))}")
    return {label: min(found) for label, found in roles.items()}


def refuse_sums(labels: Sequence[str]) -> None:
    """Raise an error for a label that may stand for the sum of the others."""
    for label in labels:
        if _TOTAL_LABEL.search(label):
            raise InputError(
                f"the error {label!r} may be the sum of others, which would then count twice; "
                "leave out one or the others with --ignore LABEL (ignore=)"
            )


def assumed_roles(errors: Mapping[str, Array], every: Mapping[str, Array]) -> dict[str, str]:
    """The roles of the ``errors`` for which the user gave none, from their labels and signs.

    ``every`` holds all errors of the table. A named source counts as correlated only if some shift
    in the table is negative, since a table with signs lists single sources. An error whose role
    stays unclear is refused.
    """
    if len(every) > 1:
        refuse_sums(list(errors))
    if all(len(shift) == 1 for shift in errors.values()):
        return dict.fromkeys(errors, "uncorrelated")
    roles = {label: _role_from_label(label) for label in errors}
    sources = [label for label in errors if roles[label] == "correlated"]
    signed = any((shift < 0).any() for shift in every.values())
    unclear = [
        k for k in sources if not signed or _GENERIC_LABEL.fullmatch(k) or _TOTAL_LABEL.search(k)
    ]
    if unclear:
        raise InputError(
            f"the table does not say how the errors {listing(map(repr, unclear))} are correlated "
            "between bins; give a --covariance, --correlation or --breakdown table, or say "
            "--correlated LABEL or --uncorrelated LABEL"
        )
    _warn_of_assumed_roles("Without a matrix, the covariance", roles)
    return roles


def breakdown_roles(
    source: str, shifts: Mapping[str, Array], stated: Mapping[str, str]
) -> dict[str, str]:
    """The role of each source in a breakdown. Totals are ignored if their parts are listed too."""
    has_parts = not all(map(_TOTAL_LABEL.search, shifts))
    roles = {
        label: "ignored" if has_parts and _TOTAL_LABEL.search(label) else _role_from_label(label)
        for label in shifts
        if label not in stated
    }
    if set(roles.values()) - {"correlated"}:
        _warn_of_assumed_roles(f"The covariance from {source}", roles)
    correlated = [shifts[label] for label in roles if roles[label] == "correlated"]
    if correlated and len(correlated[0]) > 1 and np.min(correlated) >= 0:
        warnings.warn(
            f"No shift in {source} is negative. If it lists only sizes, the correlations between "
            "bins are overstated.",
            InputWarning,
            stacklevel=5,
        )
    return {label: stated.get(label) or roles[label] for label in shifts}


def covariance_of(shifts: Mapping[str, Array], roles: Mapping[str, str], bins: int) -> Array:
    """The covariance of the correlated and the uncorrelated sources together."""

    def rows(role: str) -> Array:
        return np.reshape([shifts[label] for label in shifts if roles[label] == role], (-1, bins))

    correlated = rows("correlated")
    return correlated.T @ correlated + np.diag(np.sum(rows("uncorrelated") ** 2, axis=0))


def _role_from_label(label: str) -> str:
    return "uncorrelated" if _UNCORRELATED_LABEL.search(label) else "correlated"


def _warn_of_assumed_roles(subject: str, roles: Mapping[str, str]) -> None:
    """Warn of the assumed roles. All labels are listed, since any one may be a wrong guess."""
    meanings = {
        "uncorrelated": "{} as independent in each bin",
        "correlated": "each of {} as fully correlated between bins",
        "ignored": "{} as sums of the others, which are left out",
    }
    groups: Iterable[tuple[str, list[str]]] = (
        (meaning, [repr(label) for label in roles if roles[label] == role])
        for role, meaning in meanings.items()
    )
    parts = [meaning.format(", ".join(labels)) for meaning, labels in groups if labels]
    warnings.warn(
        f"{subject} takes {', and '.join(parts)}. Unfolding correlates statistical errors too. To "
        "confirm or change this, say --uncorrelated, --correlated or --correlation.",
        InputWarning,
        stacklevel=5,
    )
