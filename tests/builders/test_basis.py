"""A change of basis must leave the likelihood as it is, which stock pyhf evaluates."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import linalg
from support import (
    EXAMPLES,
    counting,
    gaussian,
    modifier,
    notes,
    random_workspace,
    sample,
    shared,
    twice_nll,
    workspace,
)

import pyhf_eft
from pyhf_eft import InputError, InputWarning, build
from pyhf_eft.builders.expressions import parse_expression
from pyhf_eft.cli import main

RATIO = {
    "observed": [2.2, 2.7],
    "sm": [2.0, 3.0],
    "errors": [0.2, 0.3],
    "terms": {"a": [0.3, 0.1], "a*a": 0.2},
    "factors": [{"a": 0.2, "b*b": [0.1, 0.3]}, {"b": [0.4, -0.2]}],
    "divisors": [{"a": 0.1, "b": -0.3, "a*b": 0.2}],
}


def ratio_workspace():
    divisor = modifier("eftdivide", "width", {"a": 0.1, "b": -0.3, "a*b": 0.2})
    spec = counting([90, 60], [100.0, 50.0], {"a": [0.3, 0.1], "b*b": 0.2}, divisor, poi="a")
    spec["channels"][0]["samples"].append(sample("only", [9.0, 5.0], divisor))
    return spec


def point(model, values):
    """Other parameters get values off their nominal ones, by name."""
    pars = []
    for name, start in zip(model.config.par_names, model.config.suggested_init(), strict=True):
        is_coefficient = name in model.config.coefficients
        pars.append(values.get(name, 0.0 if is_coefficient else start + 0.01 * (len(name) % 5)))
    return pars


def predicted(source, **values):
    model = pyhf_eft.load(source).model(poi_name=None)
    return np.asarray(model.expected_data(point(model, values), include_auxdata=False))


@pytest.mark.parametrize(
    "spec", [RATIO, ratio_workspace(), *map(random_workspace, range(3))], ids=range(5)
)
def test_relations_keep_the_likelihood(spec):
    before = pyhf_eft.load(spec)
    after = build.define(before, {"a": "0.5*x - y", "b": "-(x + y)^2 / 4 + 2*y"})
    assert after.coefficients == ["x", "y"]
    old, new = before.model(poi_name=None), after.model(poi_name=None)
    for x, y in [(0.3, -0.2), (-0.7, 0.4)]:
        values = {"a": 0.5 * x - y, "b": 2 * y - (x + y) ** 2 / 4, "x": x, "y": y}
        assert twice_nll(new, point(new, values), after.data(new)) == pytest.approx(
            twice_nll(old, point(old, values), before.data(old)), rel=1e-11
        )


@pytest.mark.parametrize("spec", [RATIO, ratio_workspace()], ids=["gaussian", "workspace"])
def test_keep_and_linear_on_ratios(spec):
    assert predicted(build.keep(spec, ["b"]), b=0.4) == pytest.approx(predicted(spec, b=0.4))
    assert build.keep(spec, ["b"]).coefficients == ["b"]
    linear = build.keep(spec, linear=True)
    assert not any(word in json.dumps(linear) for word in ("factors", "divisors", "eftdivide"))
    for name in "ab":
        slope = (predicted(spec, **{name: 1e-5}) - predicted(spec, **{name: -1e-5})) / 2e-5
        assert predicted(linear, **{name: 3.0}) == pytest.approx(predicted(spec) + 3 * slope)


def templates(*extra):
    def shape(up, down):
        return modifier("histosys", "jes", {"hi_data": up, "lo_data": down})

    return workspace(
        [110, 60],
        sample("WW", [100.0, 50.0], shape([104, 51], [97, 48])),
        sample("WW_a", [9.0, -4.0], modifier("eftterm", "a"), shape([10, -5], [7, -4]), *extra),
        sample("WW_b", [3.0, 8.0], modifier("eftterm", "b"), shape([3, 9], [2, 6])),
        poi="a",
    )


def test_templates_of_one_process_are_summed_with_their_shapes():
    after = build.define(templates(), {"a": "x - y", "b": "x + 2*y"})
    assert [one["name"] for one in after["channels"][0]["samples"]] == ["WW", "WW_x", "WW_y"]
    for jes in (-1.7, -0.4, 0.6, 2.0):
        assert predicted(after, x=0.5, y=1.5, jes=jes) == pytest.approx(
            predicted(templates(), a=-1.0, b=3.5, jes=jes)
        )


def test_monte_carlo_errors_of_templates():
    spec = templates(modifier("staterror", "mc", [0.9, 0.0]))
    scaled = build.define(spec, {"a": "3*x"}).model()
    assert scaled.config.param_set("mc").width()[0] == pytest.approx(0.1)
    with notes("staterror of WW_a became a histosys"):
        after = build.define(spec, {"a": "x - 2*y"})
    assert predicted(after, x=1.0, y=2.0, jes=0.0, mc_0=1.5) == pytest.approx(
        predicted(spec, a=-3.0, jes=0.0, **{"mc[0]": 1.15, "mc[1]": 1.0})
    )
    with pytest.raises(InputError, match=r"WW_a.*shapesys 'mc' cannot be carried"):
        build.define(templates(modifier("shapesys", "mc", [0.9, 0.0])), {"a": "-x"})
    spec["channels"][0]["samples"][0]["modifiers"].append(modifier("staterror", "mc", [3, 2]))
    with pytest.raises(InputError, match="--split-staterror"):
        build.define(spec, {"a": "3*x"})


def test_settings_follow_a_rescaling_and_are_otherwise_dropped_aloud():
    setting = {"name": "a", "bounds": [[-1.0, 1e30]], "inits": [2.0], "fixed": True}
    spec = gaussian([1.0, 0.0], {"a": [1, 0], "b": [0, 1]}, poi="a", parameters=[setting])
    after = build.define(spec, {"a": "-0.5*x"})
    assert after["poi"] == "x"
    assert after["parameters"] == [
        {"name": "x", "bounds": [[-1e30, 2.0]], "inits": [-4.0], "fixed": True}
    ]
    with pytest.raises(InputError, match="a is fixed at 2"):
        build.define(spec, {"a": "x + b"})
    setting["fixed"] = False
    with pytest.warns(InputWarning, match="settings of a have no counterpart"):
        assert build.define(spec, {"a": "2*b"})["parameters"] == []


def test_a_direction_that_cancels_leaves_no_rounding():
    spec = gaussian([1.0], {"a": [0.1], "b": [0.3], "c": [1.0]})
    with notes("No term of x is left"):
        assert build.define(spec, {"a": "3*x", "b": "-x"}).coefficients == ["c"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1e-3*x", {("x",): 1e-3}),
        ("−x**2 − −2·y", {("x", "x"): -1, ("y",): 2}),
        ("(x-y)/sqrt(4)*3", {("x",): 1.5, ("y",): -1.5}),
        ("c1e-x²", {("c1e",): 1, ("x", "x"): -1}),
        ("0", {}),
    ],
)
def test_expressions(text, expected):
    assert parse_expression(text) == expected


@pytest.mark.parametrize(
    ("relations", "message"),
    [
        ({"A": "x"}, "did you mean 'a'"),
        ({"a": "1 + x"}, "would move the SM"),
        ({"a": "b", "b": "x"}, "'b' is replaced too"),
        ({"a": "2x"}, "write a product as"),
        ({"a": "0,5*x"}, "unexpected ',5'"),
        ({"a": "x/y"}, "only a number"),
        ({"a": "x^-1"}, "whole number"),
        ({"a": "x +"}, "missing at the end"),
        ({"a": "(x"}, "closing bracket"),
        ({"a": "print(x)"}, "only function is sqrt"),
        ({"a": "(" * 99 + "x" + ")" * 99}, "nested deeper"),
        ({"a": "1e999*x"}, "too large"),
        ({"a": "x^7"}, "degree limit"),
        ({"a": 0, "b": 0}, "no term is left"),
    ],
)
def test_bad_relations(relations, message):
    with pytest.raises(InputError, match=message):
        build.define(RATIO, relations)


def test_forms_of_a_rotation(tmp_path):
    """u = a + b and v = 2b, which is not orthogonal, so that a transpose would show."""
    names = {"xpars": ["a", "b"], "ypars": ["u", "v"]}
    (tmp_path / "rows.csv").write_text("direction,a,b\nu,1,1\nv,0,2\n")
    (tmp_path / "columns.csv").write_text(";u;v\nb;1,0;2,0\na;1,0;0,0\n", encoding="utf-16")
    for rotation in (
        {**names, "rotationmatrix": [[1, 1], [0, 2]]},
        {**names, "matrix": [[1, 0], [-0.5, 0.5]]},
        tmp_path / "rows.csv",
        tmp_path / "columns.csv",
    ):
        assert predicted(build.rotate(RATIO, rotation), u=0.7, v=0.8) == pytest.approx(
            predicted(RATIO, a=0.3, b=0.4)
        )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("xpars: [a, b]\nypars: [u, v]\nmatrix:\n- [1, 0]\n- [1]", "line 5: /matrix/1: 1 values"),
        ("xpars: [a, b]\nypars: [u, v]\nrotationmatrix: [[1, 1], [2, 2]]", "not independent"),
        ("xpars: [a]\nypars: [b]\nmatrix: [[1]]", "named like another coefficient"),
        ("xpars: [A]\nypars: [u]\nmatrix: [[1]]", "did you mean 'a'"),
        ("xpars: [a, a]\nypars: [u]\nmatrix: [[1, 1]]", "given twice"),
    ],
)
def test_bad_rotations(tmp_path, text, message):
    (tmp_path / "r.yaml").write_text(text)
    with pytest.raises(InputError, match=rf"r\.yaml: .*{message}"):
        build.rotate(RATIO, tmp_path / "r.yaml")


def information(result):
    vectors = np.array([list(one.components.values()) for one in result.directions])
    return vectors.T * [one.eigenvalue for one in result.directions] @ vectors


@pytest.mark.parametrize(
    "spec", [RATIO, ratio_workspace(), random_workspace(1)], ids=["gaussian", "ratio", "random"]
)
def test_information_is_the_profiled_hessian_on_asimov_data(spec):
    model = pyhf_eft.load(spec).model(poi_name=None)
    config = model.config
    centre = np.array(config.suggested_init())
    data, tested = model.expected_data(centre), [config.par_slice(c).start for c in "ab"]
    free = tested + [i for i, fixed in enumerate(config.suggested_fixed()) if not fixed]
    steps = 1e-3 * np.eye(config.npars)[free]
    hessian = np.zeros((len(free), len(free)))
    for i, j in zip(*np.triu_indices(len(free)), strict=True):
        corners = [(s * t, s * steps[i] + t * steps[j]) for s in (1, -1) for t in (1, -1)]
        total = sum(sign * twice_nll(model, centre + step, data) for sign, step in corners)
        hessian[i, j] = hessian[j, i] = total / 8e-6
    expected = np.linalg.inv(np.linalg.inv(hessian)[:2, :2])
    found = information(pyhf_eft.eigenbasis(model))
    assert found == pytest.approx(expected, abs=1e-3 * expected.max())


def test_flat_degenerate_and_held_directions():
    terms = {"a": [3, 0], "b": [4, 0], "c": [0, 5], "d*d": [1, 1]}
    model = pyhf_eft.load(gaussian([0, 0], terms)).model()
    result = pyhf_eft.eigenbasis(model)
    assert [one.eigenvalue for one in result.directions] == pytest.approx([25, 25, 0, 0], abs=0)
    assert "only 2 directions" in result.warnings[0]
    assert json.loads(result.to_json())["directions"][3]["error"] is None
    assert "same eigenvalue" in pyhf_eft.eigenbasis(model, 1).warnings[0]
    assert "quadratic terms: d." in pyhf_eft.eigenbasis(model, 2).warnings[0]
    with pytest.raises(InputError, match="from 1 to 4"):
        pyhf_eft.eigenbasis(model, 5)
    held = build.configure(gaussian([0], {"a": [1], "a*b": [1]}), fix={"b": 2})
    (only,) = pyhf_eft.eigenbasis(held.model()).directions
    assert (only.components, only.eigenvalue) == ({"a": 1.0}, pytest.approx(9))
    absorbed = counting([9], [9.0], {"c": 0.3}, modifier("normfactor", "k"))
    with pytest.raises(InputError, match="constrain no coefficient"):
        pyhf_eft.eigenbasis(pyhf_eft.load(absorbed).model())


def run(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result


def test_commands(tmp_path):
    source, saved = EXAMPLES / "diboson.json", tmp_path / "basis.json"
    saved.write_text(run("eigenbasis", source, "--json").stdout)
    direct = run("edit", source, "--eigenbasis", 1, "--poi", "EV1")
    assert "made of" in direct.stderr
    by_file = json.loads(run("edit", source, "--rotation", saved, "--keep", "EV1").stdout)
    assert predicted(json.loads(direct.stdout), EV1=0.4) == pytest.approx(
        predicted(by_file, EV1=0.4)
    )
    scaled = json.loads(run("edit", source, "--define", "cW=0.1*x").stdout)
    assert predicted(scaled, x=4.0) == pytest.approx(predicted(source, cW=0.4))


def test_fix_applies_before_the_eigenbasis(tmp_path):
    pyhf_eft.save(gaussian([0], {"a": [1], "a*b": [1]}), tmp_path / "m.json")
    result = run("edit", tmp_path / "m.json", "--fix", "b=2", "--eigenbasis", 1)
    assert json.loads(result.stdout)["terms"] == {"EV1": [1.0], "EV1*b": [1.0]}


def test_the_13_directions_of_the_cms_exercise():
    folder = shared("data/eft_exercise")
    stored = json.loads((folder / "rotmatrix.json").read_text())
    fitted = json.loads((folder / "fitresult.json").read_text())["fitresult"]
    warsaw = pyhf_eft.load(folder / "gaussian_warsaw_linear.json")
    names, theirs = stored["xpars"], np.array(stored["rotationmatrix"][:13])
    root = linalg.sqrtm(stored["fishermatrix"] + 1e-12 * np.eye(len(names))).real
    exact = pyhf_eft.load(gaussian(np.zeros(len(names)), dict(zip(names, root, strict=True))))
    # The terms of the published inputs have six digits, where the stored matrix has them all. The
    # 7e-6 by which that changes the matrix is divided by gaps of 15% between eigenvalues.
    for measurement, tolerance in ((exact, 1e-8), (warsaw, 5e-5)):
        result = pyhf_eft.eigenbasis(measurement.model(), 13)
        vectors = np.array([[one.components[c] for c in names] for one in result.directions])
        signs = np.sign(np.sum(vectors * theirs, axis=1))
        assert signs[:, None] * vectors == pytest.approx(theirs, abs=tolerance)
        values = [one.eigenvalue for one in result.directions]
        assert values == pytest.approx(stored["eigenvalues"][:13], rel=tolerance)

    given = build.keep(build.rotate(warsaw, folder / "rotmatrix.json"), list(fitted))
    expected = pyhf_eft.load(folder / "gaussian_rotated_linear.json")
    assert given.terms.keys() == expected.terms.keys()
    for name, terms in expected.terms.items():
        assert given.terms[name] == pytest.approx(terms, abs=1e-12)

    own = build.rotate(warsaw, result)
    design = np.array([own["terms"][name] for name in fitted])
    weighted = np.linalg.solve(own.covariance, design.T).T
    best = np.linalg.solve(weighted @ design.T, weighted @ np.subtract(own["observed"], own["sm"]))
    assert signs * best == pytest.approx([value for value, _ in fitted.values()], abs=5e-4)
