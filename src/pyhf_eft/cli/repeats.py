"""Refuse an option that is given twice but takes one value. click would keep only the last."""

from __future__ import annotations

from collections import Counter

import click

from pyhf_eft.exceptions import InputError


class Group(click.Group):
    """A group that checks the options of each of its commands."""

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None and not isinstance(command, click.Group):
            _check(command, click.Context(command, ctx, name, resilient_parsing=True), rest)
        return name, command, rest


def _check(command: click.Command, ctx: click.Context, args: list[str]) -> None:
    _, _, given = command.make_parser(ctx).parse_args(list(args))
    for option, count in Counter(given).items():
        if count == 1 or not isinstance(option, click.Option) or option.multiple:
            continue
        flag = max(option.opts, key=len)
        if not option.is_flag:
            raise InputError(f"{flag} is given {count} times, but takes one value")
        if flag in args and set(option.secondary_opts).intersection(args):
            raise InputError(f"{flag} and {option.secondary_opts[0]} contradict each other")
