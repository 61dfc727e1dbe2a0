"""What the program tells the user beside a result: notes, and warnings.

A *note* says what the program decided, and why. A *warning* says that the result is limited in a
way that no computation mends, and what the user can do. Where only the user can know what is right,
the program stops with an ``InputError`` instead.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

#: Notes go to this logger, at the level INFO, where there is no result to hold them.
LOG = logging.getLogger("pyhf_eft")


@dataclass(frozen=True)
class Remark:
    """A note or a warning. A result keeps one of each ``kind``."""

    kind: str
    cause: str
    #: What the user can do. Exported tables leave it out.
    advice: str = ""
    is_warning: bool = False
    #: Of several remarks of one kind, the one with the highest severity is kept.
    severity: float = field(default=0.0, compare=False, metadata={"saved": False})

    def __str__(self) -> str:
        return f"{self.cause} {self.advice}".rstrip()


def note(kind: str, cause: str, severity: float = 0.0) -> Remark:
    """A remark on what the program decided or met."""
    return Remark(kind, cause, severity=severity)


def warning(kind: str, cause: str, advice: str, severity: float = 0.0) -> Remark:
    """A remark that limits the result. The cause names the parameter or the bin."""
    return Remark(kind, cause, advice, True, severity)


def one_of_each(remarks: Iterable[Remark]) -> tuple[Remark, ...]:
    """The worst remark of each kind, in the order in which the kinds arose."""
    alike: dict[str, list[Remark]] = {}
    for remark in remarks:
        alike.setdefault(remark.kind, []).append(remark)
    return tuple(max(group, key=lambda one: one.severity) for group in alike.values())


def warnings_among(remarks: Iterable[Remark]) -> tuple[str, ...]:
    """The text of the worst warning of each kind."""
    return tuple(str(one) for one in one_of_each(remarks) if one.is_warning)


def on_asimov_data(remarks: Iterable[Remark]) -> list[Remark]:
    """The remarks of an expected result. One of the same kind about the observed result wins."""
    return [
        replace(one, cause=f"On the Asimov data: {one.cause}", severity=-math.inf)
        for one in remarks
    ]
