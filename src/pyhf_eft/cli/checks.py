"""The checks that every command's options pass before it runs."""

from __future__ import annotations

from collections import Counter

import click

from pyhf_eft.cli import outputs
from pyhf_eft.exceptions import InputError


class Group(click.Group):
    """A group that checks the options of each of its commands."""

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None and not isinstance(command, click.Group):
            context = click.Context(command, ctx, name, resilient_parsing=True)
            words, _, given = command.make_parser(context).parse_args(list(rest))
            _check_repeats(given, rest)
            if words.get("help") is not True:
                outputs.check(command, words)
        return name, command, rest


def _check_repeats(given: list[click.Parameter], args: list[str]) -> None:
    """Refuse an option that takes one value but is given twice. click would keep only the last."""
    for option, count in Counter(given).items():
        if count == 1 or not isinstance(option, click.Option) or option.multiple:
            continue
        flag = max(option.opts, key=len)
        if not option.is_flag:
            raise InputError(f"{flag} is given {count} times, but takes one value")
        if flag in args and set(option.secondary_opts).intersection(args):
            raise InputError(f"{flag} and {option.secondary_opts[0]} contradict each other")
