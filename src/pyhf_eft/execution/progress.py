"""Progress on standard error: a bar in a terminal, and a plain line now and then in a log."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from tqdm import tqdm

#: The seconds before the first report, and between the later ones.
_TERMINAL, _LOG = (1.0, 0.5), (10.0, 30.0)


@dataclass
class _Stage:
    """Work that is under way."""

    description: str
    total: float
    #: What is counted. Without a unit, the total is only a guess.
    unit: str | None
    done: float = 0.0
    started: float = field(default_factory=time.monotonic)

    def text(self) -> str:
        """The time left is given only for counted work, once two parts of it show the pace."""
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
    """It reports one stage at a time, whose total grows if the work outlasts it."""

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
        self._next_line = self._stage.started + _LOG[0]
        if sys.stderr.isatty():
            delay, interval = _TERMINAL
            form = "|{bar:20}| {desc}"
            self._bar = tqdm(
                total=total,
                bar_format=form,
                delay=delay,
                mininterval=interval,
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
        """The names one by one, as a stage."""
        with self.stage(description, len(names), unit):
            for name in names:
                yield name
                self.advance()

    def describe(self, description: str) -> None:
        """Change what the stage is called."""
        if self._stage is not None:
            self._stage.description = description

    def expect(self, amount: float) -> None:
        """Say that at least this much is left."""
        if self._stage is not None:
            self._stage.total = max(self._stage.total, self._stage.done + amount)

    def advance(self, amount: float = 1.0) -> None:
        """Say that this much more is done."""
        if self._stage is None:
            return
        self.expect(amount)
        self._stage.done += amount
        if self._bar is not None:
            self._bar.total = self._stage.total * (1 + 1e-9)
            self._bar.set_description_str(self._stage.text(), refresh=False)
            self._bar.update(amount)
        elif time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + _LOG[1]
            print(self._stage.text(), file=sys.stderr, flush=True)
