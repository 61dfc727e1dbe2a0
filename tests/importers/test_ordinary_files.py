"""Files as people have them give the right result, or a question whose flags settle it."""

import json
import re
import shlex
import shutil

import numpy as np
import pytest
import yaml
from click.testing import CliRunner
from support import EXAMPLES, ROOT, inputs

import pyhf_eft
from pyhf_eft import InputError, build, importers
from pyhf_eft.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::pyhf_eft.InputWarning")

SPECTRUM = "import hepdata spectrum.yaml --prediction spectrum_prediction.yaml --uncorrelated stat"
ATTACH = "attach stock.json --sample WW --fix mu=1 --terms"
TERMS = {"cW": [8, 9, 7, 5], "cW*cW": [16, 41, 80, 110]}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/faults/tables", tmp_path / "tables"))
    shutil.copy(EXAMPLES / "stock.json", ".")
    return tmp_path / "tables"


def written(command):
    result = CliRunner().invoke(main, shlex.split(command))
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def question(command):
    result = CliRunner().invoke(main, [*shlex.split(command), "-o", "out.json"])
    assert (result.exit_code, result.stderr.count("error:")) == (2, 1)
    with pytest.raises(InputError, match=r"out\.json"):
        pyhf_eft.load("out.json")
    return " ".join(result.stderr.split())


def pasted(message, option):
    return " ".join(re.findall(rf"--{option} (?:'[^']*'|[^ ]*[^ ,.;])", message))


def ends(source):
    return pyhf_eft.interval(*inputs(source), method="wilks", expected=False).intervals[0]


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("edit normalised.json", (-0.030, 0.192)),
        (
            "import hepdata norm_table.yaml --correlation norm_corr.yaml "
            "--prediction norm_pred.json",
            (-0.030, 0.192),
        ),
        (f"{SPECTRUM} --breakdown sys=breakdown_percent.yaml", (-2.495, 2.495)),
        (f"{SPECTRUM} --breakdown sys=breakdown_same_header.yaml", (-2.495, 2.495)),
        (
            "import hepdata same_sign.yaml --prediction same_sign_prediction.yaml "
            "--correlated model",
            (-0.980, 0.980),
        ),
        ("import smefit t0.yaml t0.json", (-5.679, 2.179)),
    ],
    ids=range(6),
)
def test_the_right_set(command, expected):
    assert ends(written(command)) == pytest.approx(expected, abs=0.004)


def test_the_correlation_of_an_error_is_asked_for_where_it_matters(folder):
    command = "import hepdata noncorrelated.yaml --prediction uncor_pred.json"
    for label in ("Limited MC size", "point-to-point", "non-correlated syst."):
        text = (ROOT / "tests/faults/tables/noncorrelated.yaml").read_text()
        (folder / "noncorrelated.yaml").write_text(text.replace("non-correlated syst.", label))
        flags = pasted(question(command), "correlated")
        assert label in shlex.split(flags)
        answer = flags.replace("--correlated", "--uncorrelated", 1)
        assert ends(written(f"{command} {answer}"))[1] == pytest.approx(1.07, abs=0.005)


def test_per_cent_is_a_property_of_each_table():
    command = f"{SPECTRUM} --breakdown sys=breakdown_percent.yaml"
    flag = pasted(question(f"{command} --percent"), "percent-in")
    assert written(f"{command} {flag}") == written(command)
    # With nothing to compare the shifts with, their unit is open.
    alone = f"{SPECTRUM} --ignore sys --breakdown breakdown_percent.yaml"
    flag = pasted(question(alone), "percent-in")
    assert written(f"{alone} {flag}")["covariance"] == written(command)["covariance"]


@pytest.mark.parametrize(
    ("arguments", "covariance"),
    [
        ("hd_break.yaml --breakdown hd_break_m.yaml", [[1, -0.72, 1.08], [-0.72, 4, -2.16]]),
        ("hd_descending.yaml --correlation hd_descending_m.yaml", [[1, 1.6, 0], [1.6, 4, -1.8]]),
        ("hd_inf.yaml --covariance hd_inf_m.yaml", [[1, 1, 0], [1, 4, -3]]),
        ("hd_inf.yaml", [[1, 0, 0], [0, 4, 0]]),
        ("hd_na.yaml", [[1, 0], [0, 4]]),
    ],
)
def test_what_hepdatas_format_prescribes(arguments, covariance):
    found = written(f"import hepdata {arguments} --prediction pred.yaml")["covariance"]
    assert np.array(found[:2]) == pytest.approx(np.array(covariance))


def test_bins_that_can_be_read_in_two_ways(folder):
    text = (folder / "hd_descending.yaml").read_text()
    (folder / "shifted.yaml").write_text(text.replace(".5", ".75"))
    command = (
        "import hepdata shifted.yaml --correlation hd_descending_m.yaml --prediction pred.yaml"
    )
    answers = re.findall(r"--matrix-bins \S+", question(command))
    found = [written(f"{command} {answer}")["covariance"][0][1] for answer in answers]
    assert sorted(found) == pytest.approx([-0.6, 1.6])


def test_columns_are_chosen_by_their_qualifiers(folder):
    table = yaml.safe_load((folder / "hd_break.yaml").read_text())
    (column,) = table["dependent_variables"]
    other = {**column, "values": column["values"][::-1]}
    table["dependent_variables"] = [
        one | {"qualifiers": [{"name": "SQRT(S)", "value": 13000}, {"name": "RE", "value": name}]}
        for one, name in ((column, "ee"), (other, "mumu"))
    ]
    with pytest.raises(InputError, match=r"1 \(ee\), 2 \(mumu\)"):
        importers.hepdata(table, "pred.yaml")
    assert importers.hepdata(table, "pred.yaml", column="mumu")["observed"] == [30, 20, 10]


def test_a_normalised_spectrum_whose_covariance_is_a_sum_of_rounded_parts(folder):
    table = yaml.safe_load((folder / "norm_table.yaml").read_text())
    shifts = [0.002, -0.001, -0.0005, 0.0003, -0.0004, -0.0004]
    for cell, shift in zip(table["dependent_variables"][0]["values"], shifts, strict=True):
        cell["errors"] = [
            cell["errors"][0] | {"label": "stat"},
            {"label": "jes", "symerror": shift},
        ]
    options = {"correlation": ("stat", "norm_corr.yaml"), "correlated": "jes"}
    whole = importers.hepdata(table, "norm_pred.json", **options)
    assert ends(whole) == pytest.approx(ends(build.drop_bins(whole, "0-1")), abs=0.005)
    assert "1 of 6" in whole.model().notes[0]


def test_benchmarks_in_other_units_are_scaled_to_the_sample():
    pyhf_eft.save(written("derive benchmarks_fb.yaml"), "events.json")
    pyhf_eft.save(written("derive benchmarks_fb.yaml --units relative"), "relative.json")
    assert ends(written(f"{ATTACH} events.json")) == pytest.approx(
        ends(written(f"{ATTACH} relative.json"))
    )
    terms = json.loads(pyhf_eft.reading.read_text("events.json"))
    pyhf_eft.save(terms | {"sm": terms["sm"][::-1]}, "reversed.json")
    assert "--units relative" in question(f"{ATTACH} reversed.json")
    kept = written(f"{ATTACH} reversed.json --units events")
    assert ends(kept) == pytest.approx((-6.06, 6.01), rel=0.02)


def test_benchmarks_of_a_higher_degree_are_refused(folder):
    assert re.search("χ² = 2705 for 2 .*--degree 3", question("derive benchmarks_quartic.yaml"))
    assert written("derive benchmarks_quartic.yaml --degree 4")["sm"][0] == pytest.approx(820)
    assert "cW*cW" in written("derive benchmarks_quartic.yaml --approximate")["terms"]
    points = yaml.safe_load((folder / "benchmarks_quartic.yaml").read_text())
    with pytest.raises(InputError, match=r"of the largest total.*--degree"):
        build.derive([{key: one[key] for key in ("point", "yields")} for one in points])


ROWS = ["8,16", "9,41", "7,80", "5,110"]


def table(heading, labels, rows=ROWS, after=""):
    return "\n".join([heading, *(f"{a},{b}{after}" for a, b in zip(labels, rows, strict=True))])


@pytest.mark.parametrize(
    ("text", "answer"),
    [
        (table("bin,cW,cW*cW,remark", "1234", after=",seen twice"), ""),
        (table("Unnamed: 0,cW,cW*cW", "0123"), ""),
        (table(",Unnamed: 0,cW,cW*cW", ["0,0", "1,1", "2,2", "3,3"]), ""),
        (table('"cW","cW*cW"', ['"1"', '"2"', '"3"', '"4"']).replace(",", " "), ""),
        (table('"cW","cW*cW"', ["low", "mid", "high", "top"]).replace(",", "\t"), ""),
        (table("pT,cW,cW*cW", ["<50", "50-100", "100-200", ">200"]), ""),
        (table("bin,cW,cW*cW", ["SR1", "SR2", "CR1", "CR2"]), ""),
        (table("cosTheta,cW,cW*cW", [-0.75, -0.25, 0.25, 0.75]), "--skip cosTheta"),
        (table("cut,cW,cW*cW", [5, 10, 20, 40]), "--skip cut"),
        (table("cWint,cW,cW*cW", [5, 10, 20, 40]), "--skip cWint"),
        (table("bin,cW_int,cW_bsm", "1234"), "--heading cW_int=cW --heading cW_bsm=cW*cW"),
        (table("bin,cW,cW.cW", "1234"), "--heading cW.cW=cW*cW"),
        (table("bin,cW,cW*cW", [*"1234", "overflow"], [*ROWS, "1,9"]), "--skip overflow"),
        (table("bin,cW,cW*cW", [*"123", "overflow"]), "--skip bin"),
        (table("bin,cW,cW*cW", [*"abcd", "All"], [*ROWS, "29,247"]), "--skip All"),
        (table("bin,cW,cW*cW", ["0-50", "100-200", "200-400", "50-100"]), "--skip bin"),
        (table("bin,cW,cW*cW", ["SR1", "SR10", "SR2", "SR3"]), "--skip bin"),
    ],
    ids=range(17),
)
def test_tables_of_terms(folder, text, answer):
    (folder / "t.csv").write_text(text)
    command = f"{ATTACH} t.csv --units events"
    if answer:
        assert answer.partition("=")[0] in question(command)
    expected = build.attach("stock.json", "WW", TERMS, units="events")["channels"]
    assert written(f"{command} {answer}")["channels"] == expected


def test_benchmarks_with_row_numbers_and_remarks(folder):
    (folder / "b.csv").write_text(",cW,bin 1,note\n0,0,10,new\n1,1,15,\n2,-1,11,old\n")
    assert build.derive("b.csv").terms == {"cW": (2,), "cW*cW": (3,)}


def test_a_pair_in_both_orders_is_read_as_combine_does():
    files = "stxs_prod.json", "stxs_decay.json"
    options = {"measurement": "stxs_measurement.json", "decay": "ZZ", "ratios": True}
    for pois, expected in ((None, -0.0055), ({"b": {}, "a": {}}, -0.00015)):
        (total,) = importers.stxs(*files, pois=pois, **options)["divisors"]
        assert np.ravel(total["a*b"]) == pytest.approx([expected])
