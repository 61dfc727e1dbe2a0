"""Progress bars on standard error."""

from __future__ import annotations

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(description: str, unit: str, total: int | None, show: bool) -> tqdm[Any]:
    """A bar that appears only once the work has taken a while."""
    terminal = sys.stderr.isatty()  # a log gets few updates, and a whole line in the end
    return tqdm(
        desc=description,
        unit=unit,
        total=total,
        disable=not show,
        delay=1 if terminal else 3,
        leave=not terminal,
        mininterval=0.5 if terminal else 10,
    )
