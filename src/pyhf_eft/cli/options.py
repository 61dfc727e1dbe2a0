"""Options that several commands share, and their values as objects."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import click

import pyhf_eft
from pyhf_eft.cli import outputs
from pyhf_eft.exceptions import InputError, InputWarning

Command = Callable[..., None]
#: Each step of a range is a whole run of toys, so a larger number is taken for a typo.
MAX_STEPS = 1000
#: The values of a range are rounded to this many digits of its width. That removes floating-point
#: noise, so that 0.1 + 0.2 is written 0.3.
_RANGE_DIGITS = 12
#: The key in click's ``Context.meta`` of the checkpoint's file.
CHECKPOINT = "pyhf_eft.checkpoint"

files = click.argument("sources", metavar="FILE...", nargs=-1, required=True)
patches = click.option(
    "-p",
    "--patch",
    "patches",
    multiple=True,
    metavar="FILE",
    help="A JSON Patch, or FILE:NAME for a member of a PatchSet. Repeatable.",
)
independent = click.option(
    "--independent", is_flag=True, help="Do not share nuisance parameters between the files."
)
linear = click.option("--linear", is_flag=True, help="Keep only the linear terms.")
fix = click.option(
    "--fix",
    multiple=True,
    metavar="PATTERN[=V]",
    help="Hold parameters at V or at their nominal value, such as mu=1 or 'jes_*'. Repeatable.",
)
stat_only = click.option(
    "--stat-only", is_flag=True, help="Hold all constrained parameters at the global fit."
)
at_nominal = click.option(
    "--at-nominal", is_flag=True, help="With --stat-only: hold them at their nominal values."
)
drop_bins = click.option(
    "--drop-bins",
    multiple=True,
    metavar="PATTERN",
    help="Leave out bins, such as 'SR[3]', a channel or a label. Repeatable.",
)
labels = click.option("--labels", metavar="FILE", help="LaTeX labels and units by name.")
wilks = click.option(
    "--wilks/--no-wilks",
    default=None,
    help="Whether a figure shows what Wilks' theorem gives; by default all but the bars do.",
)
_FRAME_OPTIONS = [
    click.option(
        "--experiment", metavar="NAME", help="Such as ATLAS or CMS: its style and header."
    ),
    click.option("--status", metavar="TEXT", help="For the header, such as Preliminary."),
    click.option("--lumi", type=float, metavar="X", help="For the header, in inverse fb."),
    click.option("--energy", type=float, metavar="X", help="For the header, in TeV."),
    click.option("--xlim", metavar="A:B", help="The range of the horizontal axis."),
    click.option("--ylim", metavar="A:B", help="The range of the vertical axis."),
]
one_poi = click.option(
    "--poi", metavar="C", help="The coefficient; by default the measurement's POI."
)
one_level = click.option("--cl", default=0.95, help="Confidence level.")
profile = click.option(
    "--profile", multiple=True, metavar="C", help="Profile this coefficient, or 'all'. Repeatable."
)
levels = click.option(
    "--cl", type=float, multiple=True, default=[0.95], help="Confidence level. Repeatable."
)
expected = click.option(
    "--expected/--no-expected", default=True, help="Whether to compute the expected results too."
)
method = click.option(
    "--method",
    type=click.Choice(["asymptotic", "auto", "corrected", "toys", "wilks"]),
    default="auto",
    help="The distribution of q. auto takes the cheapest that holds; asymptotic is a quick look.",
)
_SAMPLING_OPTIONS = [
    click.option("--seed", default=0, help="For toys, sampled distributions and searches."),
    click.option(
        "--precision", default=0.002, help="Error to aim for in a sampled p-value near 0.05."
    ),
    click.option("--progress/--no-progress", default=True, help="Progress bars on standard error."),
]
_WORK_OPTIONS = [
    click.option(
        "--toys", default=2000, help="Toys for each tested point; auto aims for their error."
    ),
    click.option("--jobs", default=-1, help="Processes for long work; -1 is all cores."),
    click.option(
        "--scheduler", "client", metavar="ADDRESS", help="Run long work on this Dask scheduler."
    ),
    click.option(
        "--checkpoint",
        cls=outputs.Output,
        kind=outputs.CHECKPOINT,
        metavar="FILE",
        help="Keep finished work here, and resume from it.",
    ),
]


def option_group(
    options: Sequence[Any], into: str, make: Callable[..., Any], also: Sequence[str] = ()
) -> Callable[[Command], Command]:
    """A decorator that adds options to a command, and passes their values as one object.

    ``make`` builds that object from those values and the arguments named in ``also``, and the
    command receives it as the argument ``into``.
    """

    def with_options(function: Any) -> Any:
        return functools.reduce(lambda inner, option: option(inner), reversed(options), function)

    keys = [str(one.name) for one in click.command()(with_options(lambda: None)).params]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapper(**values: Any) -> None:
            own = {key: values.pop(key) for key in (*keys, *also)}
            command(**values, **{into: make(**own)})

        result: Command = with_options(wrapper)
        return result

    return decorate


def with_method(choice: bool = True) -> Callable[[Command], Command]:
    """A decorator that adds the options of a ``Method``, and passes it as ``method``.

    Without ``choice`` there is no ``--method``, and the command always runs toys.
    """
    return option_group([method] * choice + _WORK_OPTIONS + _SAMPLING_OPTIONS, "method", _method)


def _frame(**values: Any) -> dict[str, Any]:
    """The arguments of ``plot.save`` that were given."""
    given = {key: value for key, value in values.items() if value is not None}
    for key in given.keys() & {"xlim", "ylim"}:
        given[key] = numbers(given[key], ":", f"--{key}", 2)
    return given


def _reach(reach: bool, couplings: tuple[float, ...], dimension: int | None) -> dict[str, Any]:
    return {"reach": couplings or reach, "dimension": dimension}


with_frame = option_group(_FRAME_OPTIONS, "frame", _frame)
with_reach = option_group(
    [
        click.option("--reach", is_flag=True, help="Turn sets into lower limits on the scale."),
        click.option(
            "--coupling",
            "couplings",
            type=float,
            multiple=True,
            metavar="C",
            help="--reach for this coupling; by default 0.01, 1 and (4 pi)^2. Repeatable.",
        ),
        click.option(
            "--dimension", type=int, metavar="N", help="For --reach, if the labels give none."
        ),
    ],
    "reach",
    _reach,
)


def _method(method: str = "toys", **values: Any) -> Any:
    """Build the ``Method``, and warn if ``--toys`` is given but ignored."""
    context, chosen = click.get_current_context(), pyhf_eft.Method(method, **values)
    if chosen.checkpoint is not None:
        context.meta[CHECKPOINT] = chosen.checkpoint
    is_given = context.get_parameter_source("toys") is not click.core.ParameterSource.DEFAULT
    if is_given and not (chosen.is_auto or chosen.calibration.has_toys):
        warnings.warn(
            f"The method {method!r} runs no toys, so it ignores --toys. --method toys runs them.",
            InputWarning,
            stacklevel=1,
        )
    return chosen


def pairs(texts: Sequence[str], option: str, form: str) -> dict[str, str]:
    """Parse repeated NAME=VALUE options into a dict. ``form`` shows the syntax in errors."""
    result: dict[str, str] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name or not value:
            raise InputError(f"{option} {text}: write {form}")
        if name in result:
            raise InputError(f"{option}: {name} is given twice")
        result[name] = value
    return result


def numbers(
    text: str,
    separator: str,
    where: str,
    count: int | None = None,
    allowed: Callable[[float], bool] = math.isfinite,
) -> list[float]:
    """Parse numbers with a separator between them, and check their ``count`` if it is given."""
    try:
        values = [float(part) for part in text.split(separator)]
    except ValueError:
        values = [math.nan]
    if not all(map(allowed, values)) or count not in (None, len(values)):
        what = (
            "a finite number"
            if count == 1
            else f"{count or 'finite'} numbers joined by {separator!r}"
        )
        raise InputError(f"{where}: {text!r} is not {what}")
    return values


def values(texts: Sequence[str], option: str = "--at") -> dict[str, float]:
    """Parse repeated NAME=NUMBER options."""
    given = pairs(texts, option, "NAME=VALUE")
    return {name: numbers(text, ",", f"{option} {name}", 1)[0] for name, text in given.items()}


def fixes(texts: Sequence[str]) -> dict[str, float | None]:
    """Parse repeated PATTERN or PATTERN=NUMBER options. None stands for the nominal value."""
    given = values([text for text in texts if "=" in text], "--fix")
    return {**dict.fromkeys(text for text in texts if "=" not in text), **given}


def ranges(texts: Sequence[str], option: str) -> dict[str, list[float]]:
    """Parse repeated NAME=LOW:HIGH options. An end may be infinite."""
    given = pairs(texts, option, "NAME=LOW:HIGH")
    return {
        name: numbers(text, ":", f"{option} {name}", 2, lambda x: not math.isnan(x))
        for name, text in given.items()
    }


def series(text: str, where: str) -> list[float]:
    """Parse one value, a list joined by commas, or a range LOW:HIGH:STEPS."""
    if ":" not in text:
        return numbers(text, ",", where)
    low, high, steps = numbers(text, ":", where, 3)
    if steps % 1 or not 2 <= steps <= MAX_STEPS:
        raise InputError(f"{where}: the number of steps must be whole, from 2 to {MAX_STEPS}")
    shares = (step / (steps - 1) for step in range(int(steps)))
    size = _RANGE_DIGITS - math.floor(math.log10(abs(high - low) or 1.0))
    return [round(low + share * (high - low), size) + 0.0 for share in shares]
