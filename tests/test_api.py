import ast
import subprocess
import sys
from pathlib import Path

import pytest

import pyhf_eft
from pyhf_eft.polynomial import parse_monomial

PUBLIC = {
    pyhf_eft: """AsymptoticsError ComputationError Constants Coverage EFTCalculator EFTError
        EFTWarning FitError GaussianMeasurement InputError InputWarning Inspection Interval Limit
        Method PatchSet PointTest Region ResultWarning Workspace __version__ asimov build coverage
        distributions hypotest importers inspect interval limit load plot region register save
        test_point unregister upper_limit GlobalFit Impacts example export fit impacts
        load_result Eigenbasis eigenbasis Intervals Options""",
    pyhf_eft.distributions: """ChiSquare Distribution LinearByQuadratic LinearPlusQuadratic
        Quadratic QuadraticByQuadratic""",
    pyhf_eft.build: "DerivedTerms attach configure define derive drop_bins keep mark patch rotate",
    pyhf_eft.importers: "combine eft2obs eft2obs_terms hepdata smefit smefit_runcard stxs",
    pyhf_eft.plot: """asimov coverage fit impacts inspect interval limit region save summary
        eigenbasis test_point toys against reach""",
    pyhf_eft.export: "csv hepdata latex",
}

#: A module may import from its own part of the package and from lower layers.
LAYERS = [
    {"_version", "exceptions", "remarks"},
    {"polynomial", "atomic", "reading"},
    {"json_text"},
    {"subspace", "ratios", "results"},
    {"workspace"},
    {"execution", "compiled"},
    {"surfaces"},
    {"likelihood", "distributions", "builders"},
    {"fitting"},
    {"hypothesis"},
    {"inversion"},
    {"analyses"},
    {"calculator", "plot", "export", "importers", "build"},
    {"cli"},
    {"__init__", "__main__"},
]


@pytest.mark.parametrize("module", PUBLIC, ids=lambda module: module.__name__)
def test_public_names_are_pinned(module):
    assert sorted(module.__all__) == sorted(PUBLIC[module].split())
    assert all(getattr(module, name) is not None for name in module.__all__)


def test_imports_point_one_way():
    root, rank = (
        Path(pyhf_eft.__file__).parent,
        {n: i for i, layer in enumerate(LAYERS) for n in layer},
    )
    for path in root.rglob("*.py"):
        part = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pyhf_eft."):
                other = node.module.split(".")[1]
                assert other == part or rank[other] < rank[part], f"{path} imports {node.module}"


@pytest.mark.parametrize("part", ["plot", "export"])
def test_figures_and_tables_see_only_results(part):
    allowed = {part, "results", "polynomial", "exceptions", "atomic", "reading", "remarks"}
    for path in (Path(pyhf_eft.__file__).parent / part).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for top, *rest in (f"{prefix}{alias.name}".split(".") for alias in node.names):
                    assert top != "pyhf_eft" or allowed.intersection(rest[:1]), path


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import pyhf_eft.cli", "numpy"),
        ("import pyhf_eft.distributions", "pyhf"),
        ("import pyhf_eft.plot, pyhf_eft.export", "pyhf"),
    ],
)
def test_light_imports(code, absent):
    subprocess.run(
        [sys.executable, "-c", f"{code}; import sys; assert {absent!r} not in sys.modules"],
        check=True,
    )


def test_monomial_spellings():
    assert {parse_monomial(t) for t in ("cW*cW", "cW^2", "cW**2", " cW * cW ", "cW ^ 2")} == {
        ("cW", "cW")
    }
    assert parse_monomial("cHWB*cHW") == parse_monomial("cHW*cHWB") == ("cHW", "cHWB")
    assert parse_monomial("c_φ*λ") == ("c_φ", "λ")


@pytest.mark.parametrize(
    "text",
    [
        "",
        "*",
        "a*",
        "a**b",
        "a^0",
        "a^-1",
        "a^1.5",
        "2*a",
        "a+b",
        "a b",
        "a^2^2",
        "a^13",
        "__import__('os')",
        "a\x1b",
    ],
)
def test_malformed_monomials(text):
    with pytest.raises(pyhf_eft.InputError, match="monomial"):
        parse_monomial(text)
