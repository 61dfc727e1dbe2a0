"""Progress bars on standard error, with a total and the time left."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

_FORMAT = (
    "{desc}: {percentage:3.0f}%|{bar}| {n:.0f}/{total:.0f} {unit} [{elapsed}, {remaining} left]"
)
#: The seconds before a bar appears, and between its updates. A log gets few, and a line in the end.
_TERMINAL, _LOG = (1.0, 0.5), (3.0, 10.0)


class Progress:
    """At most one bar at a time. Its total is an estimate, which grows if the work outlasts it."""

    def __init__(self, show: bool) -> None:
        self._show = show
        self._bar: tqdm[Any] | None = None

    @contextmanager
    def stage(self, description: str, total: float, unit: str = "points") -> Iterator[None]:
        """Show a bar for this work, unless it is a part of work that has one."""
        if self._bar is not None or not self._show:
            yield
            return
        terminal = sys.stderr.isatty()
        delay, interval = _TERMINAL if terminal else _LOG
        with tqdm(
            desc=description,
            total=total,
            unit=unit,
            bar_format=_FORMAT,
            delay=delay,
            mininterval=interval,
            miniters=0,
            smoothing=0.1,
            leave=not terminal,
        ) as self._bar:
            try:
                yield
                self._bar.total = self._bar.n or 1
            finally:
                self._bar = None

    def describe(self, description: str) -> None:
        """Change what the bar is called."""
        if self._bar is not None:
            self._bar.set_description_str(description, refresh=False)

    def expect(self, amount: float) -> None:
        """Say that at least this much is left."""
        if self._bar is not None:
            self._bar.total = max(self._bar.total or 0, self._bar.n + amount)

    def advance(self, amount: float = 1.0) -> None:
        """Say that this much more is done."""
        if self._bar is not None:
            self.expect(amount * (1 + 1e-9))
            self._bar.update(amount)
