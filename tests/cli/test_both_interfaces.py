"""Every option of every analysis gives the same result, or the same error, in both interfaces."""

import dataclasses
import inspect
import json
import shlex

import pytest
from click.testing import CliRunner
from support import counting, inputs, modifier

import pyhf_eft
from pyhf_eft import Method
from pyhf_eft.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::pyhf_eft.EFTWarning")

TERMS = {"a": [0.05, 0.1, 0.0], "a*a": [0.0, 0.0, 0.02], "b": [0.05, -0.05, 0.0], "d": [0, 0, 0.1]}
NORM = modifier("normsys", "norm", {"hi": 1.05, "lo": 1 / 1.05})
SPEC = counting([1060, 930, 820], [1000.0, 900.0, 800.0], TERMS, NORM, poi="a")

#: Each command with its function, and the least flags and arguments that make them agree.
ANALYSES = {
    "interval": (pyhf_eft.interval, "", {"poi": "all"}),
    "test": (pyhf_eft.test_point, "--at a=0.5", {"at": {"a": 0.5}}),
    "limit": (pyhf_eft.limit, "", {}),
    "asimov": (pyhf_eft.asimov, "", {}),
    "region": (pyhf_eft.region, "--poi a --poi d", {"pois": ["a", "d"]}),
    "coverage": (pyhf_eft.coverage, "--at a=0.5", {"at": {"a": 0.5}}),
    "fit": (pyhf_eft.fit, "", {}),
    "impacts": (pyhf_eft.impacts, "", {}),
    "inspect": (pyhf_eft.inspect, "", {}),
    "eigenbasis": (pyhf_eft.eigenbasis, "", {}),
}
#: The options that all analyses share, and some combinations that are errors.
SHARED = {
    "--name own": {"name": "own"},
    "--blind": {"blind": True},
    "--keep a --keep d": {"keep": ["a", "d"]},
    "--linear": {"linear": True},
    "--fix norm=0.5 --fix b=0.2": {"fix": {"norm": 0.5, "b": 0.2}},
    "--fix norm --at-best-fit": {"fix": "norm", "at_best_fit": True},
    "--stat-only": {"stat_only": True},
    "--stat-only --at-nominal": {"stat_only": True, "at_nominal": True},
    "--drop-bins SR[1]": {"drop_bins": "SR[1]"},
    "--floor 700": {"floor": 700},
    "--blind --lumi-scale 3": {"blind": True, "lumi_scale": 3},
    "--fix a=1": {"fix": {"a": 1}},
    "--fix absent": {"fix": "absent"},
    "--lumi-scale 3": {"lumi_scale": 3},
}
#: The other options, each for the analyses whose function has all these arguments.
OWN = {
    "--poi b": {"poi": ["b"]},
    "--profile b": {"profile": "b"},
    "--profile b --fix b=2": {"profile": ["b"], "fix": {"b": 2}},
    "--profile all --fix b=0.2": {"profile": "all", "fix": {"b": 0.2}},
    "--profile b --individual": {"profile": "b", "individual": True},
    "--cl 0.68": {"cl": 0.68},
    "--expected": {"expected": True},
    "--no-expected": {"expected": False},
    "--linear --test-stat qtilde": {"linear": True, "test_stat": "qtilde"},
    "--range a=-1:1 --range d=-2:2": {"ranges": [(-1, 1), (-2, 2)]},
    "--refit": {"refit": True},
    "--no-ends": {"ends": False},
    "--group g=no* --only norm": {"groups": {"g": "no*"}, "only": "norm"},
    "--directions 1": {"directions": 1},
}
METHOD = "--method wilks --seed 1 --precision 0.02", {"seed": 1, "precision": 0.02}


def cases():
    for name, (function, *_) in ANALYSES.items():
        own = inspect.signature(function).parameters.keys() | {"fix", "linear"}
        for flags, options in (SHARED | OWN).items():
            if flags in SHARED or options.keys() <= own:
                yield pytest.param(name, flags, options, id=f"{name} {flags}")


def test_no_option_is_left_out():
    tried = {key for options in (*SHARED.values(), *OWN.values()) for key in options}
    assert {field.name for field in dataclasses.fields(pyhf_eft.Options)} <= tried
    always = {"data", "model", "method", "options", "at", "pois", "seed", "callback"}
    for function, *_ in ANALYSES.values():
        assert inspect.signature(function).parameters.keys() - always <= tried


@pytest.mark.parametrize(("name", "flags", "options"), list(cases()))
def test_a_flag_does_what_its_argument_does(name, flags, options):
    function, least, arguments = ANALYSES[name]
    arguments = arguments | options
    if name in ("limit", "impacts") and "poi" in options:
        arguments["poi"] = options["poi"][0]
    if name in ("interval", "limit") and "expected" not in options:  # which saves time
        least, arguments["expected"] = "--no-expected", False
    if name == "coverage":
        least, arguments["method"] = f"{least} --toys 20", Method(toys=20)
    elif "method" in inspect.signature(function).parameters:
        least, arguments["method"] = f"{least} {METHOD[0]}", Method("wilks", **METHOD[1])
    command = [name, "-", "--json", *shlex.split(f"{least} {flags}")]
    theirs = CliRunner().invoke(main, command, json.dumps(SPEC), catch_exceptions=False)
    data, model = inputs(SPEC)
    try:
        ours = function(
            *([model] if name in ("inspect", "eigenbasis") else [data, model]), **arguments
        )
    except pyhf_eft.InputError as error:
        assert (theirs.exit_code, theirs.stderr) == (2, f"error: {error}\n")  # noqa: PT017
    else:
        assert json.loads(theirs.stdout) == ours.to_dict()
