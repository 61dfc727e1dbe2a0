import json
import warnings

import numpy as np
import pytest
import yaml
from click.testing import CliRunner
from support import notes, shared

import pyhf_eft
from pyhf_eft import InputError, InputWarning, importers
from pyhf_eft.cli import main

EDGES = [{"low": 0, "high": 50}, {"low": 50, "high": 100}, {"low": 100, "high": 300}]
VALUES, STAT, SYS = [40.0, 20.0, 10.0], np.array([3.0, 2.0, 1.0]), np.array([4.0, 2.0, 1.0])
CORRELATION = np.array([[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]])
COVARIANCE = CORRELATION * np.outer(np.hypot(STAT, SYS), np.hypot(STAT, SYS))
PREDICTION = {"units": "relative", "sm": [38, 21, 10], "terms": {"c": [0.1, 0.2, 0.5]}}


def variable(name, cells):
    cells = [cell if isinstance(cell, dict) else {"value": cell} for cell in cells]
    return {"header": {"name": name}, "values": cells}


def document(independent, dependent):
    return {"independent_variables": independent, "dependent_variables": dependent}


def table(values=VALUES, **errors):
    def error(label, size):
        if isinstance(size, tuple):
            return {"label": label, "asymerror": {"plus": size[0], "minus": size[1]}}
        return {"label": label, "symerror": size}

    errors = errors or {"stat": STAT.tolist(), "sys": SYS.tolist()}
    cells = [
        {"value": value, "errors": [error(label, sizes[i]) for label, sizes in errors.items()]}
        for i, value in enumerate(values)
    ]
    return document([variable("PT", EDGES)], [variable("SIG", cells)])


def matrix(values, names=EDGES, pairs=None):
    pairs = pairs or [(i, j) for j in (2, 0, 1) for i in (1, 2, 0)]
    axes = [variable("PT", [names[pair[k]] for pair in pairs]) for k in (0, 1)]
    return document(axes, [variable("COV", [float(values[i][j]) for i, j in pairs])])


def covariance(source=None, **options):
    return importers.hepdata(source or table(), PREDICTION, **options).covariance


TRIANGLE = [(i, j) for i in range(3) for j in range(i + 1)]


@pytest.mark.parametrize(
    "form",
    [
        matrix(COVARIANCE),
        matrix(COVARIANCE, [1, 2, 3]),
        matrix(COVARIANCE, ["0", "1", "2"]),
        matrix(COVARIANCE, ["Bin 1", "Bin 2", "Bin 3"]),
        matrix(COVARIANCE, [{"low": k - 0.5, "high": k + 0.5} for k in (1, 2, 3)]),
        matrix(COVARIANCE, pairs=TRIANGLE),
        matrix(COVARIANCE, pairs=TRIANGLE * 2),
        matrix(np.triu(COVARIANCE)),
        document([variable("PT", EDGES)], [variable("x", row) for row in COVARIANCE.tolist()]),
    ],
    ids=range(9),
)
def test_forms_of_a_matrix(form):
    assert covariance(covariance=form) == pytest.approx(COVARIANCE)


@pytest.mark.filterwarnings("ignore:Asymmetric.*bin 2", "ignore:As shifts")
def test_matrices_for_some_of_the_errors():
    stat, sys = CORRELATION * np.outer(STAT, STAT), np.outer(SYS, SYS)
    shifts = document(
        [variable("bin", [1, 2, 3]), variable("source", ["JES"] * 3)],
        [variable("up", ["-10%", -4, ""]), variable("down", [4, "", 2])],
    )
    for options in (
        {"covariance": [matrix(stat), matrix(sys)]},
        {"covariance": ("stat", matrix(stat)), "correlated": "sys"},
        {"correlation": ("stat", matrix(100 * CORRELATION)), "correlated": "sy*"},
        {"correlation": ("stat", matrix(CORRELATION)), "breakdown": ("sys", shifts)},
    ):
        assert covariance(**options) == pytest.approx(stat + sys)
    assert covariance(correlation=("total", matrix(CORRELATION))) == pytest.approx(COVARIANCE)


@pytest.mark.filterwarnings("ignore:Asymmetric.*bin 3")
def test_a_signed_breakdown():
    errors = {
        "stat": ["5%", "10 %", 1],
        "sys,JES Statistical1": [(2, -2), (-1, 1), ("", 1)],
        "sys,lumi": [(1.1, 0.9), 1, "+10%"],
    }
    with notes("statistical error counts as independent"):
        found = covariance(table(**errors), correlated="sys,*")
    # Both variations of lumi raise the first bin, so only half their difference moves with the
    # rest.
    jes, lumi = np.array([2, -1, -0.5]), [[1, 0.1, 0.1], [0.1, 1, 1], [0.1, 1, 1]]
    assert found == pytest.approx(np.diag([4, 4, 1]) + np.outer(jes, jes) + lumi)
    assert covariance(table(**errors), correlated="*", uncorrelated="stat") == pytest.approx(found)
    with pytest.warns(InputWarning, match="bin 1 would be 50% larger"):
        covariance(table(sys=[(3, -1), 1, 1]), uncorrelated="sys")


def test_a_bin_without_a_value():
    with notes("left out: 50-100"):
        result = importers.hepdata(table([40, "-", 10]), PREDICTION, covariance=matrix(COVARIANCE))
    assert (result["bins"], result["sm"]) == (["0-50", "100-300"], [38, 10])
    assert result.covariance == pytest.approx(COVARIANCE[::2, ::2])
    assert result["terms"]["c"] == pytest.approx([3.8, 5])


def test_forms_of_a_prediction(tmp_path):
    (tmp_path / "p.csv").write_text("bin,SM,c\n1,38,0.1\n2,21,0.2\n3,10,0.5\n")
    absolute = {"sm": [38, 21, 10], "c": [3.8, 4.2, 5]}
    for prediction, units in [
        (PREDICTION, None),
        (tmp_path / "p.csv", "relative"),
        (absolute, "absolute"),
        ({"units": "events", "terms": absolute}, None),
    ]:
        result = importers.hepdata(table(), prediction, units=units, uncorrelated="*")
        assert (result["sm"], result["terms"]["c"]) == ([38, 21, 10], pytest.approx([3.8, 4.2, 5]))
    ratio = {**PREDICTION, "divisors": [{"c": 0.25}]}
    model = importers.hepdata(table(), ratio, uncorrelated="*").model()
    assert model.expected_data([4.0]) == pytest.approx([26.6, 18.9, 15])
    with pytest.warns(InputWarning, match="divided by the bin width"):
        importers.hepdata(table(), {**PREDICTION, "sm": [1900, 1050, 2000]}, uncorrelated="*")
    for prediction, message in [
        (absolute, "--units"),
        ({**PREDICTION, "sm": [1, 2]}, "2 values for the table's 3 bins"),
        ({"units": "relative", "terms": {"c": 1}}, "'sm' is a required"),
    ]:
        with pytest.raises(InputError, match=message):
            importers.hepdata(table(), prediction, uncorrelated="*")


TWO_COLUMNS = document([], table()["dependent_variables"] * 2)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (table(), {}, "say --correlated sys,"),
        (table(stat=STAT, jes=SYS), {}, "say --correlated jes,"),
        (table(stat=STAT, total=SYS), {}, "count twice.*--ignore"),
        (table(stat=STAT, a=SYS, b=np.hypot(STAT, SYS)), {"correlated": "*"}, "--ignore b"),
        (table([0.4, 0.2, 0.1]), {}, "--percent or --absolute"),
        (table(**{"stat [%]": STAT}), {}, "says per cent.*--percent"),
        (table([40, "1,5", 10]), {}, "/values/1/value: '1,5' where a number"),
        (table(stat=[1, 0, 1]), {"uncorrelated": "stat"}, "bin 2 has no error"),
        (table([40, None, 10]), {}, "/values/1: there is no 'value'"),
        (TWO_COLUMNS, {}, "--column"),
        ({"headers": [], "values": []}, {}, "download it as YAML"),
        (table(), {"correlated": "syst"}, "did you mean 'sys'"),
        (table(), {"correlated": "s*", "uncorrelated": "*"}, "correlated and uncorrelated"),
        (table(), {"covariance": matrix(CORRELATION)}, "say --correlation"),
        (table(), {"correlation": matrix(CORRELATION)}, "--correlation stat=FILE"),
        (table(), {"correlation": ("stat", matrix(COVARIANCE))}, "must be 1, or 100"),
        (table(), {"covariance": matrix(np.diag(STAT**2))}, "--covariance 'stat=the covariance'"),
        (table(), {"covariance": matrix(1e6 * COVARIANCE)}, "check the table and its units"),
        (table(), {"covariance": matrix(COVARIANCE, [1, 2, 4])}, "none of the measurement's"),
        (table(), {"covariance": matrix(COVARIANCE, pairs=TRIANGLE[:-1])}, "bins 3 and 3"),
        (table(), {"covariance": matrix(COVARIANCE + np.eye(3, k=1))}, "not symmetric"),
    ],
    ids=range(21),
)
def test_ambiguous_and_bad_tables(source, options, message):
    with pytest.raises(InputError, match=message):
        covariance(source, **options)


def test_command_and_lines(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = yaml.safe_dump(table())
    (tmp_path / "t.yaml").write_text(text, encoding="utf-16", newline="\r\n")
    pyhf_eft.save(matrix(CORRELATION), "r.json")
    pyhf_eft.save(PREDICTION, "p.json")
    command = "import hepdata t.yaml --prediction p.json --correlation total=r.json"
    result = CliRunner().invoke(main, command)
    assert json.loads(result.stdout)["covariance"] == pytest.approx(COVARIANCE)
    (tmp_path / "t.yaml").write_text(text.replace("value: 20.0", "value: many"))
    line = text.splitlines().index("    value: 20.0") + 1
    assert f"t.yaml: line {line}: " in CliRunner().invoke(main, command).stderr


def published(record, name, **options):
    folder = shared(f"data/hepdata/{record}")
    cells = yaml.safe_load((folder / name).read_text())["dependent_variables"][0]["values"]
    prediction = {"units": "relative", "sm": [c["value"] for c in cells], "terms": {"c": 0.1}}
    for key in options.keys() & {"covariance", "correlation", "breakdown"}:
        label, _, path = options[key].rpartition("=")
        options[key] = (label or None, folder / path)
    return importers.hepdata(folder / name, prediction, **options)


@pytest.mark.parametrize(
    ("record", "name", "suffix", "data_set"),
    [
        ("ins1901295", "parton_abs_ttm", "_covariance", "CMS_tt_13TeV_Mtt"),
        ("ins1703993", "d045-x01-y01", "_cov", "CMS_tt_13TeV_dilep_2016_Mtt"),
    ],
)
def test_published_tables_equal_smefits_copies(record, name, suffix, data_set):
    ours = published(record, f"{name}.yaml", covariance=f"{name}{suffix}.yaml")
    folder = shared("data/smefit_global")
    pair = folder / f"commondata/{data_set}.yaml", folder / f"theory/{data_set}.json"
    theirs = importers.smefit([pair], t0=False)
    assert ours["observed"] == pytest.approx(theirs["observed"], rel=1e-9)
    assert ours.covariance == pytest.approx(theirs.covariance, rel=1e-5, abs=0)


def test_published_breakdowns():
    full = published("ins1750330", "Table618.yaml", covariance="Table619.yaml")
    assert full.covariance[0, :2].tolist() == [0.2404, 0.1435]
    with pytest.raises(InputError, match="--correlated sys,MC-stat"):
        published("ins1750330", "Table618.yaml")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Asymmetric")
        summed = published(
            "ins1750330", "Table618.yaml", correlated="sys*", uncorrelated="sys,MC-stat"
        )
    # The record symmetrises in its own way, so only the sizes are alike.
    assert np.sqrt(summed.covariance.diagonal() / full.covariance.diagonal()) == pytest.approx(
        1, abs=0.1
    )
    with pytest.warns(InputWarning, match="0.427 to 0.963 times"):
        published("ins1477814", "Table_10.yaml", covariance="Table_22.yaml")


def test_published_errors_in_per_cent():
    name = "CMS_8TeV_ttbar_DoubleDiff_mtt_ytt"
    options = {"correlation": f"stat={name}_statcorr.yaml"}
    with pytest.raises(InputError, match="--percent"):
        published("ins1516191", f"{name}.yaml", **options)
    with pytest.warns(InputWarning, match="singular|null directions"):
        stat = published("ins1516191", f"{name}.yaml", percent=True, ignore="sys", **options)
    first, second = 0.045 * 3.17e-3, 0.044 * 3.07e-3
    assert stat.covariance[:2, 0] == pytest.approx([first**2, -0.232 * first * second], abs=0)


@pytest.mark.parametrize(
    ("names", "method"),
    [
        (["0-50", "50 – 100", "100--300"], "by the numbers"),
        (
            [rf"${a} \leq p_{{T}}^{{j1}} < {b}$" for a, b in ((0, 50), (50, 100), (100, 300))],
            "by the n",
        ),
        ([20, 70, 150], "by the numbers"),
    ],
)
def test_labels_that_are_spelled_differently(names, method):
    with notes(f"matched {method}.*50-100 is "):
        result = importers.hepdata(table(), PREDICTION, covariance=matrix(COVARIANCE, names))
    assert result.covariance == pytest.approx(COVARIANCE)
    assert f"bins matched {method}" in result["description"]


def test_labels_without_numbers_need_their_order_stated():
    names = ["soft", "medium", "hard"]
    with pytest.raises(InputError, match="soft; medium; hard, say --matrix-bins 1-3"):
        covariance(covariance=matrix(COVARIANCE, names, TRIANGLE))
    stated = covariance(covariance=matrix(COVARIANCE, names), matrix_bins=[3, 1, 2])
    assert stated == pytest.approx(COVARIANCE)
    shifted = ["50-100", "100-300", "300-900"]
    with pytest.raises(InputError, match="300-900 is none of the measurement's"):
        covariance(covariance=matrix(COVARIANCE, shifted, TRIANGLE))


def test_a_matrix_that_lacks_a_bin():
    expected = np.diag(STAT**2) + np.outer(SYS, SYS)
    expected[0, 1] = expected[1, 0] = expected[0, 1] + 0.5 * STAT[0] * STAT[1]
    options = {
        "correlation": ("stat", matrix(CORRELATION, pairs=TRIANGLE[:3])),
        "correlated": "sys",
    }
    with pytest.raises(InputError, match=r"100-300 are not in .*--matrix-bins 1,2,0"):
        covariance(**options)
    assert covariance(**options, matrix_bins=[1, 2, 0]) == pytest.approx(expected)


def test_a_total_is_left_out_if_its_label_and_its_numbers_agree():
    source = table(stat=STAT, sys=SYS, **{"Total unc.": np.hypot(STAT, SYS).round(1)})
    assert covariance(source, correlated="sys") == pytest.approx(covariance(correlated="sys"))


def test_small_errors_need_no_role():
    with notes("hardly changes the result: 'lumi'"):
        found = covariance(table(stat=STAT, lumi=STAT / 20))
    assert found.diagonal() == pytest.approx(STAT**2 * 1.0025)


def test_one_rule_for_one_sided_errors():
    for empty in ("", 0):
        with pytest.warns(InputWarning, match="100% larger"):
            found = covariance(table(sys=[(empty, -3), 1, 1]), uncorrelated="sys")
        assert found[0, 0] == pytest.approx(1.5**2)


def record(folder, names, bins, **options):
    """A measurement of shared/data/matrices, with what it warned of."""
    folder = shared(f"data/matrices/{folder}")

    def file(ending):
        return next(folder.glob(f"*{ending}*"))

    for key in options.keys() & {"covariance", "correlation", "breakdown"}:
        label, _, ending = options[key].rpartition("=")
        options[key] = (label or None, file(ending))
    prediction = {"units": "relative", "sm": [1] * bins, "terms": {"c": 0.1}}
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        result = importers.hepdata([file(name) for name in names], prediction, **options)
    errors = np.sqrt(result.covariance.diagonal())
    return (
        errors,
        result.covariance / np.outer(errors, errors),
        " ".join(str(w.message) for w in told),
    )


def test_published_matrices_with_other_labels():
    errors, correlation, _ = record("ins1303905", ["_17"], 4, correlation="_34")
    assert [errors[0], *correlation[0, 1:3]] == pytest.approx([0.09, -0.11, -0.14])
    with pytest.raises(InputError, match="--correlated 'Monte Carlo statistical'"):
        record("ins1303905", ["_17"], 4, breakdown="_26")
    errors, _, _ = record("ins1303905", ["_17"], 4, breakdown="_26", uncorrelated="*statistical")
    assert errors[0] == pytest.approx(
        0.59 * np.linalg.norm([9, 5.9, 0.5, 1.55, 1.2, 1.7, 9.4, 0.5]) / 100
    )
    _, correlation, _ = record("ins1978840", ["fig15"], 12, correlation="total=fig16", column=1)
    assert correlation[0, [11, 7, 3]] == pytest.approx([0.043, -0.023, 0.078])


def test_published_matrices_of_several_columns_or_tables():
    errors, correlation, _ = record("cms_zpt_8tev", ["2"], 50, covariance="4", column="all")
    assert errors[[0, 10, 40]] == pytest.approx([0.2807, 0.2811, 0.1065], rel=2e-3)
    options = {"covariance": "4", "column": 2, "matrix_bins": range(11, 21)}
    assert record("cms_zpt_8tev", ["2"], 10, **options)[1] == pytest.approx(
        correlation[10:20, 10:20]
    )
    errors, correlation, _ = record(
        "ins1512299", ["d01", "d02", "d03", "d04"], 40, correlation="d05"
    )
    assert [errors[10], correlation[0, 2]] == pytest.approx([0.1980013, 0.6031224])


def test_published_tables_that_leave_questions():
    with pytest.raises(InputError, match=r"2787-3103 are not in .*,16,0,0,0,0,0,0\."):
        record("cms_jet_13tev", ["xsec"], 22, correlation="all uncorr*=correlations")
    # These errors have signs, although they are independent in each bin.
    with pytest.raises(InputError, match="--correlated UnfoldMCstat"):
        record("atlas_wj_8tev", ["13"], 16, column=1, correlation="Stat=14")
