"""The ``pyhf-eft`` command: arguments and printing, no statistics.

Everything heavy is imported inside the commands, so that ``--help`` answers at once.
"""

from __future__ import annotations

import sys
import warnings
from typing import Any

import click

from pyhf_eft._version import __version__
from pyhf_eft.cli import analyse, convert, import_combine, options, repeats
from pyhf_eft.exceptions import EFTError, EFTWarning, InputError, ResultWarning
from pyhf_eft.results.tables import printable, warning_text


class _Main(repeats.Group):
    """Shows each warning once on standard error, and turns errors into a message and a code."""

    def invoke(self, ctx: click.Context) -> Any:
        shown: set[str] = set()

        def show(message: object, *details: Any, **more: Any) -> None:
            if str(message) not in shown:
                shown.add(str(message))
                click.echo(warning_text(str(message)), err=True)

        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="backslashreplace")
        with warnings.catch_warnings():
            warnings.simplefilter("always", EFTWarning)
            warnings.simplefilter("ignore", ResultWarning)  # they are shown below their table
            warnings.showwarning = show
            try:
                return super().invoke(ctx)
            except EFTError as error:
                click.echo(f"error: {printable(str(error))}", err=True)
                ctx.exit(2 if isinstance(error, InputError) else 1)
            except KeyboardInterrupt:
                click.echo(ctx.meta.get(options.ON_INTERRUPT, "interrupted"), err=True)
                ctx.exit(130)


@click.group(
    cls=_Main, context_settings={"help_option_names": ["-h", "--help"], "show_default": True}
)
@click.version_option(__version__, prog_name="pyhf-eft")
def main() -> None:
    """Confidence sets and limits with the right coverage for EFT fits in pyhf.

    \b
    Example:
      pyhf-eft interval workspaces/diboson.json
    """


for _command in (*analyse.COMMANDS, *convert.COMMANDS):
    main.add_command(_command)
convert.import_.add_command(import_combine.combine)
