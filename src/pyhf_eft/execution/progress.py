"""Progress on standard error: a bar in a terminal, and a plain line now and then in a log."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from tqdm import tqdm

#: The seconds before the bar appears in a terminal, so that short work shows none.
_BAR_DELAY = 1.0
#: The least seconds between updates of the bar. Faster ones would add little to a clock in seconds.
_BAR_INTERVAL = 0.5
#: The seconds before the first line in a log. Lines stay, unlike a bar, so only long work gets any.
_LOG_DELAY = 10.0
#: The least seconds between lines in a log. It trades a sign of life against the log's length.
_LOG_INTERVAL = 30.0


@dataclass
class _Stage:
    """Work that is under way."""

    description: str
    total: float
    #: What is counted, such as "toys". Without a unit, the total is only a guess.
    unit: str | None
    done: float = 0.0
    started: float = field(default_factory=time.monotonic)

    def text(self) -> str:
        """The line that reports the stage.

        It estimates the time left only if the work has a unit and at least two units are done.
        """
        seconds = time.monotonic() - self.started
        parts = [f"{tqdm.format_interval(seconds)} so far"]
        if self.unit:
            parts.insert(0, f"{self.done:.0f} of {self.total:.0f} {self.unit} done")
        if self.unit and 2 <= self.done < round(self.total):
            parts.append(
                f"about {tqdm.format_interval(seconds * (self.total / self.done - 1))} left"
            )
        return f"{self.description}: {', '.join(parts)}"


class Progress:
    """Reports the progress of one stage at a time. Its total grows if the work exceeds it."""

    def __init__(self, show: bool) -> None:
        self._show = show
        self._stage: _Stage | None = None
        self._bar: tqdm[Any] | None = None
        self._next_line = 0.0

    @contextmanager
    def stage(self, description: str, total: float, unit: str | None = None) -> Iterator[None]:
        """Report on this work, unless it is a part of work that is reported already."""
        if self._stage is not None or not self._show:
            yield
            return
        self._stage = _Stage(description, total, unit)
        self._next_line = self._stage.started + _LOG_DELAY
        if sys.stderr.isatty():
            form = "|{bar:20}| {desc}"
            self._bar = tqdm(
                total=total,
                bar_format=form,
                delay=_BAR_DELAY,
                mininterval=_BAR_INTERVAL,
                miniters=0,
                leave=False,
            )
        try:
            yield
        finally:
            if self._bar is not None:
                self._bar.close()
            self._stage = self._bar = None

    def each(self, description: str, names: Sequence[str], unit: str) -> Iterator[str]:
        """Yield the names one by one, as a stage that advances after each."""
        with self.stage(description, len(names), unit):
            for name in names:
                yield name
                self.advance()

    def describe(self, description: str) -> None:
        """Change what the stage is called."""
        if self._stage is not None:
            self._stage.description = description

    def expect(self, amount: float) -> None:
        """Raise the stage's total, if needed, so that at least ``amount`` of work is left."""
        if self._stage is not None:
            self._stage.total = max(self._stage.total, self._stage.done + amount)

    def advance(self, amount: float = 1.0) -> None:
        """Count ``amount`` more work as done, and report it if a report is due."""
        if self._stage is None:
            return
        self.expect(amount)
        self._stage.done += amount
        if self._bar is not None:
            self._bar.total = self._stage.total * (1 + 1e-9)
            self._bar.set_description_str(self._stage.text(), refresh=False)
            self._bar.update(amount)
        elif time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + _LOG_INTERVAL
            print(self._stage.text(), file=sys.stderr, flush=True)
