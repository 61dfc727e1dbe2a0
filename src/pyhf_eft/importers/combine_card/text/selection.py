"""Select names by the regular expression of a ``nuisance edit`` line, as Combine does."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection

from pyhf_eft.importers.combine_card.text.lines import Line, quoted, warn
from pyhf_eft.workspace.names import listing

#: The most repeats, such as ``*`` and ``+``, in an expression. Matching may try every way to divide
#: a name among the repeats, so a higher limit would admit expressions that take very long.
MAX_REPEATS = 4
#: The most groups in an expression. Matching may try every combination of their alternatives, which
#: stays quick for a few groups if none of them is repeated.
MAX_GROUPS = 6


def selected(line: Line, pattern: str, names: Collection[str]) -> set[str]:
    """The names that the regular expression matches as a whole. The pattern ``*`` matches all."""
    if pattern == "*":
        return set(names)
    if pattern in names:
        return {pattern}
    expression = _compiled(line, pattern)
    whole = [name for name in names if expression.fullmatch(name)]
    # Combine takes the first alternative that fits the start of a name, and tries no other.
    found = {name for name in whole if (match := expression.match(name)) and match[0] == name}
    if missed := sorted(set(whole) - found):
        warn(
            f"{line}: as in Combine, {quoted(pattern)} misses {listing(missed)}, since a shorter "
            "alternative comes first."
        )
    return found


def _compiled(line: Line, pattern: str) -> re.Pattern[str]:
    """Compile a pattern, unless it is malformed or could take very long to match."""
    signs = re.sub(r"\\.", "x", pattern).replace("(?:", "(")
    repeats = len(re.findall(r"[*+?{]", signs))
    if repeats > MAX_REPEATS or signs.count("(") > MAX_GROUPS or re.search(r"\)[*+{]|\(\?", signs):
        raise line.error(
            f"{quoted(pattern)} could take very long to match. It may have {MAX_REPEATS} repeats "
            f"and {MAX_GROUPS} plain groups, and may repeat no group"
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            return re.compile(pattern)
    except (re.error, OverflowError) as error:
        raise line.error(f"{quoted(pattern)} is no regular expression: {error}") from None
