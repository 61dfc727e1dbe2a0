"""Read the numbers in the label of a bin, whether it is plain text or LaTeX."""

from __future__ import annotations

import math
import re

_DECIMAL = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
#: A number, a multiple of π or infinity. A dash after a number is that of a range, and digits that
#: follow a letter are part of a name.
_NUMBER = re.compile(
    rf"(?<![\w.])(?P<sign>(?<![0-9π∞] )-)?(?=[0-9π∞]|\.[0-9])(?P<factor>{_DECIMAL})?"
    rf" ?(?P<symbol>[π∞])?(?: ?/ ?(?P<divisor>{_DECIMAL}))?"
)
#: The replacements that are made in a label before its numbers are read. They convert LaTeX's
#: fractions and symbols, and remove indices and other commands.
_LABEL_REPLACEMENTS = (
    (r"\\[dt]?frac\s*\{([^{}]*)\}\s*\{([^{}]*)\}", r"\1/\2"),
    (r"\\pi\b|#pi\b|(?<![a-z])pi\b", "π"),
    (r"\\infty|\binf(inity)?\b", "∞"),
    (r"[–—−]|--", "-"),
    (r"[_^](\{[^{}]*\}|\w)|\\[a-z]+|[${}]", " "),
    (r"\s+", " "),
)


def numbers_in(label: str) -> tuple[float, ...]:
    r"""The numbers of a label, however it is spelled.

    >>> numbers_in(r"$-1 < \eta_1 < \frac{3}{2}$"), numbers_in("0.5-2")
    ((-1.0, 1.5), (0.5, 2.0))
    """
    for pattern, replacement in _LABEL_REPLACEMENTS:
        label = re.sub(pattern, replacement, label, flags=re.I)
    return tuple(
        (-1 if match["sign"] else 1)
        * float(match["factor"] or 1)
        * {"π": math.pi, "∞": math.inf}.get(match["symbol"], 1.0)
        / (float(match["divisor"] or 1) or math.nan)
        for match in _NUMBER.finditer(label)
    )
