import json

import numpy as np
import pytest
from click.testing import CliRunner
from support import notes, sample, shared, workspace

import pyhf_eft
from pyhf_eft import InputError, build, importers
from pyhf_eft.cli import main

PRODUCTION = {
    "GG2H": {"A_c_g": 2.0, "u_A_c_g": 9.0, "B_c_g_2": 1.0, "B_w_c_g": 0.5},
    "TTH": {"A_w": -1.0},
}
DECAYS = {"gamgam": {"A_w": 3.0, "B_w_2": 2.0}, "ZZ": {"A_w": 0.5}, "tot": {"A_c_g": 1.0}}
#: At c_g = 1 and w = 0.5.
GGH, TTH, GAMGAM, ZZ = 4.25, 0.5, 3 / 2, 1.25 / 2


def measured(*labels):
    return {"bin_labels": labels, "bf": np.ones(len(labels)), "cov": np.eye(len(labels))}


def stxs(production=PRODUCTION, decays=DECAYS, **options):
    if "workspace" not in options:
        options.setdefault("measurement", measured("TTH", "GG2H", "GG2H_ZZ"))
    return importers.stxs(production, decays, **{"decay": "gamgam", **options})


def predicted(result, values):
    model = result.model()
    return model.expected_data([values.get(name, 0.0) for name in model.config.par_order])


def test_measurement():
    expected = [TTH * GAMGAM, GGH * GAMGAM, GGH * ZZ]
    assert predicted(stxs(), {"c_g": 1, "w": 0.5}) == pytest.approx(expected)
    pois = {"c_g": {"exponent": 3, "min": -5, "max": 5}, "w": {"multiplier": 0.25}}
    assert predicted(stxs(pois=pois), {"c_gXE3": 1e3, "w_scaled": 2}) == pytest.approx(expected)
    with notes("so they are 0: c_g"):
        assert stxs(pois={"w": {"multiplier": 10}}).coefficients == ["wXEm1"]


@pytest.mark.parametrize(("choice", "expected"), [("drop", [TTH]), ("sm", [1, TTH])])
def test_bins_without_production_terms(choice, expected):
    with notes("no production terms.*: TH"):
        result = stxs(measurement=measured("TH", "TTH"), unmatched=choice)
    assert predicted(result, {"c_g": 1, "w": 0.5}) == pytest.approx(GAMGAM * np.array(expected))


def test_workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    samples = [sample("GG2H", [8, 0]), sample("ttH_hzz", [0, 4]), sample("continuum", [9, 9])]
    documents = {"ws": workspace([20, 12], *samples, poi=""), "prod": PRODUCTION, "decay": DECAYS}
    for name, document in documents.items():
        pyhf_eft.save(document, f"{name}.json")
    start = "import stxs prod.json decay.json --workspace"
    first = CliRunner().invoke(main, f"{start} ws.json --decay gamgam -o one.json")
    assert "stay as in the SM: ttH_hzz, continuum" in first.stderr
    second = CliRunner().invoke(main, f"{start} one.json --sample ttH_hzz=TTH_ZZ")
    assert predicted(pyhf_eft.load(json.loads(second.stdout)), {"c_g": 1, "w": 0.5}) == (
        pytest.approx([9 + 8 * GGH * GAMGAM, 9 + 4 * TTH * ZZ])
    )
    with pytest.raises(InputError, match="has EFT terms already"):
        stxs(workspace="one.json", samples="GG2H")
    with pytest.raises(InputError, match="only relative terms"):
        build.attach("one.json", "GG2H", {"x": 1}, units="events")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decay": "zz"}, "did you mean 'ZZ'"),
        ({"decay": "tot"}, "unknown decay"),
        ({"decay": None}, "'TTH' names no decay.*--decay"),
        ({"production": DECAYS, "decays": PRODUCTION}, "production file first"),
        ({"decays": {"gamgam": {}}}, "no total width"),
        ({"production": {"TTH": {"C_a": 1}}}, "/TTH/C_a: this is not A_c"),
        ({"production": {"TTH": {"A_a": "1"}}}, "where a number is needed"),
        ({"measurement": measured("TH", "TTH")}, "/bin_labels/0: .*--unmatched"),
        ({"measurement": {"bf": [1], "cov": [[1]]}}, "must name the STXS bin"),
        ({"pois": {"w": {"exponant": 1}}}, "did you mean 'exponent'"),
        ({"workspace": workspace([1], sample("s", [1]), poi="")}, "--sample SAMPLE=BIN"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        stxs(**options)


def published(name):
    folder = shared("data/stxs")
    paths = folder / name / "prod.json", folder / name / "decay.json"
    with notes("left out"):
        result = stxs(*paths, measurement=folder / "CMS_hgg_STXS.json", unmatched="drop")
    return result, *(json.loads(path.read_text()) for path in paths)


@pytest.mark.parametrize("name", ["combine_topU3l", "ATLAS-CONF-2020-053"])
def test_published_equations(name):
    result, production, decays = published(name)
    rng = np.random.default_rng(0)
    values = {c: rng.normal(0, 0.01) for c in result.coefficients}

    def scaling(terms):
        total = 1.0
        for key, value in terms.items():
            kind, *names = key.split("_")
            if kind != "u":
                total += value * np.prod([values[names[0] if c == "2" else c] for c in names])
        return total

    ratio = scaling(decays["gamgam"]) / scaling(decays["tot"])
    expected = [scaling(production[label]) * ratio for label in result["bins"]]
    assert predicted(result, values) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("cbhre", [-0.070, 0.013, 0.599, 0.682]), ("chw", [-0.002, 0.017, 0.288, 0.310])],
)
def test_wilks_sets_of_the_diphoton_measurement(name, expected):
    measurement = build.keep(published("combine_topU3l")[0], [name])
    model = measurement.model()
    result = pyhf_eft.interval(measurement.data(model), model, method="wilks", expected=False)
    assert np.ravel(result.intervals) == pytest.approx(expected, abs=1e-3)  # from a grid
