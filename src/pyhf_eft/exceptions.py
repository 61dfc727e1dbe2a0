"""The errors and warnings of pyhf-eft."""

from __future__ import annotations

import difflib
import shlex
from collections.abc import Iterable

__all__ = [
    "AsymptoticsError",
    "ComputationError",
    "EFTError",
    "EFTWarning",
    "FitError",
    "InputError",
    "InputWarning",
    "ResultWarning",
]


class EFTError(Exception):
    """Base class of every error that pyhf-eft raises."""


class InputError(EFTError, ValueError):
    """A file or an argument is wrong. The command line exits with 2."""


class ComputationError(EFTError, RuntimeError):
    """The input is valid but the result cannot be computed. The command line exits with 1."""


class FitError(ComputationError):
    """A fit did not converge, even after the retries."""


class AsymptoticsError(ComputationError):
    """No asymptotic distribution exists at this point. Use ``method="auto"`` or ``"toys"``."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.cause} Use the method auto, which runs toys."


class EFTWarning(UserWarning):
    """Base class of every warning that pyhf-eft gives."""


class InputWarning(EFTWarning):
    """The input is valid but probably does not mean what its author wanted."""


class ResultWarning(EFTWarning):
    """A result needs care. The same text is in the result's ``warnings``."""


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """The message for an unknown name, which suggests the closest known name or lists the choices.

    >>> unknown("coefficient", "chw", ["cHW", "cG"])
    "unknown coefficient 'chw'; did you mean 'cHW'?"
    """
    names = list(known)
    folded = {candidate.casefold(): candidate for candidate in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    if nearest:
        return f"unknown {what} {name!r}; did you mean {folded[nearest[0]]!r}?"
    listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    return f"unknown {what} {name!r}; " + (f"choose from {listed}" if names else "there are none")


def flags(option: str, values: Iterable[str]) -> str:
    """An option once for each value, ready to paste into a shell.

    >>> flags("correlated", ["JES", "b tag"])
    "--correlated JES --correlated 'b tag'"
    """
    return " ".join(f"--{option} {shlex.quote(value)}" for value in dict.fromkeys(values))
