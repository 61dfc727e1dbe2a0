"""The ``pyhf-eft`` command: arguments and printing, no statistics.

Everything heavy is imported inside the commands, so that ``--help`` answers at once.
"""

from __future__ import annotations

import atexit
import errno
import gc
import logging
import os
import re
import sys
import warnings
from typing import Any

import click

from pyhf_eft._version import __version__
from pyhf_eft.cli import analyse, bases, checks, convert, diagnose, imports, options, publish
from pyhf_eft.exceptions import EFTError, EFTWarning, InputError, ResultWarning
from pyhf_eft.remarks import LOG
from pyhf_eft.results.tables import terminal_width, warning_text, wrapped


class _Main(checks.Group):
    """The top command, which shows each warning once and turns errors into exit codes."""

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        # Garbage collection among the libraries' objects, mostly at exit, would take a quarter of a
        # short run. So collect rarely, and not at all at exit.
        gc.set_threshold(20_000)
        atexit.register(gc.freeze)
        try:
            return super().__call__(*arguments, **options)
        except OSError as error:  # Writing --help can fail too, and happens outside ``invoke``.
            _print_error(_os_error_message(error))
            sys.exit(1)

    def invoke(self, ctx: click.Context) -> Any:
        shown: set[str] = set()

        def show(message: object, *details: Any, **more: Any) -> None:
            if str(message) not in shown:
                shown.add(str(message))
                click.echo(warning_text(str(message), width=terminal_width(sys.stderr)), err=True)

        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="backslashreplace")
        with warnings.catch_warnings():
            warnings.simplefilter("always", EFTWarning)
            warnings.simplefilter("ignore", ResultWarning)  # These are printed with the table.
            warnings.showwarning = show
            try:
                result = super().invoke(ctx)
                if options.CHECKPOINT in ctx.meta and not _has_checkpoint(ctx):
                    show("Nothing here runs toys or samples, so it ignores --checkpoint.")
                sys.stdout.flush()
                return result
            except EFTError as error:
                _print_error(str(error))
                ctx.exit(2 if isinstance(error, InputError) else 1)
            except OSError as error:
                _print_error(_os_error_message(error))
                ctx.exit(1)
            except MemoryError:
                _print_error("out of memory; keep fewer coefficients or bins, or run fewer --jobs")
                ctx.exit(1)
            except KeyboardInterrupt:
                resumes = "; the same command resumes from the checkpoint"
                click.echo(f"interrupted{resumes if _has_checkpoint(ctx) else ''}", err=True)
                ctx.exit(130)


def _print_error(message: str) -> None:
    click.echo(wrapped(f"error: {message}", terminal_width(sys.stderr)), err=True)


def _os_error_message(error: OSError) -> str:
    """The message for a failure of the system, such as a full disk or a closed pipe."""
    try:
        sys.stdout.flush()
    except OSError:
        # Python would flush again at exit and print a second error, so discard the output.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    is_output = error.filename is None and error.errno in (errno.EPIPE, errno.ENOSPC, errno.EFBIG)
    place = "cannot write the output" if is_output else error.filename
    return ": ".join(str(part) for part in (place, error.strerror or error) if part)


def _has_checkpoint(context: click.Context) -> bool:
    return os.path.exists(context.meta.get(options.CHECKPOINT, ""))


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


class _NoteHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        text = warning_text(record.getMessage(), "note: ", terminal_width(sys.stderr))
        click.echo(text, err=True)


def _show_notes(context: click.Context, _: click.Parameter, is_verbose: bool) -> None:
    if is_verbose:
        LOG.addHandler(handler := _NoteHandler())
        LOG.setLevel(logging.INFO)
        context.call_on_close(lambda: LOG.removeHandler(handler))


def _complete(command: click.Command) -> None:
    """Give each command ``-v``, and add ``pyhf-eft example`` to examples that read its files.

    That command writes the files out, so the example then runs in any folder.
    """
    if not isinstance(command, click.Group):
        text = "Print notes on what the program decided, and why."
        settings: Any = {"is_flag": True, "expose_value": False, "callback": _show_notes}
        click.option("-v", "--verbose", help=text, **settings)(command)
    if command.help and "workspaces/" in command.help:
        command.help = re.sub(r"( *)Example:\n", r"\g<0>\1  pyhf-eft example\n", command.help)
    for child in getattr(command, "commands", {}).values():
        _complete(child)


for _module in (analyse, bases, convert, diagnose, imports, publish):
    for _command in _module.COMMANDS:
        main.add_command(_command)
_complete(main)
