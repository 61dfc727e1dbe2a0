"""Terms and benchmark points as spreadsheets save them."""

import pytest
from support import sample, workspace

from pyhf_eft import InputError, build

STOCK = workspace([9, 9, 9], sample("s", [10.0, 20.0, 40.0]))
TERMS = {"cW": [0.5, -1.25, 3.0], "cW*cW": [2.0, 1500.0, 0.001]}


@pytest.fixture
def written(tmp_path):
    def write(text, name="table.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "text",
    [
        "cW,cW*cW\n0.5,2\n-1.25,1500\n3,1e-3\n",
        "bin,cW,cW^2\r\n1,0.5,2\r\n2,-1.25,1500\r\n3,3,0.001\r\n",
        ",cW,cW²\nlow,0.5,2\nmid,−1.25,1500\nhigh,3,0.001\n",
        'Bin pT,cW,cW*cW\n0-50,0.5,2\n50-80,-1.25,"1,500.00"\n>80,3,0.001\n',
        "low,high,cW,cW*cW\n0,50,0.5,2\n50,80,-1.25,1500\n80,inf,3,0.001\n",
        "cW,cW*cW,pT\n0.5,2,0-50\n-1.25,1500,50-80\n3,1e-3,>80\n",
        "cW,0.5,-1.25,3\ncW*cW,2,1500,0.001",
        "term,0,1,2\ncW,0.5,-1.25,3\ncW*cW,2,1500,0.001",
        "operator,SR1,SR2,SR3\ncW,0.5,-1.25,3\ncW*cW,2,1500,0.001",
        "Terms, as of May;;;\n;;;\n;a;b;c\ncW;0,5;-1,25;3\n;;;\ncW*cW;2;1.500;1,0E-03\n;;;\n",
        "sep=;\ncW;cW*cW\n0,5;2\n-1,25;1 500\n3;0,001\n",
        "# made up\nWW terms\n\ncW\tcW*cW\t\n0,5\t2\t\n-1,25\t1500\t\n3\t0,001\t\n",
        "xmin,xmax,lin_cW,quad_cW\n0,50,0.5,2\n50,80,-1.25,1500\n80,99,3,0.001\n",
        "pT_low [GeV],width,cW,cW_sq\n0,50,0.5,2\n50,30,-1.25,1500\n80,19,3,0.001\n",
        "a,b,cW,cW*cW\n0,50,0.5,2\n50,80,-1.25,1500\n80,99,3,0.001\n",
        "# made up\n# cW,cW*cW\n0.5,2\n-1.25,1500\n3,1e-3\n",
        "# cW cW*cW\n5.0e-01 2.0e+00\n-1.25e+00 1.5e+03\n3.0e+00 1.0e-03\n",
        "  cW    cW*cW \n 0.5   2\n-1.25  1500\n 3   0.001\n",
        "channel,bin,cW,cW*cW\nSR,1,0.5,2\nSR,2,-1.25,1500\nSR,3,3,0.001\n",
    ],
)
@pytest.mark.parametrize(("name", "encoding"), [("t.csv", "utf-8-sig"), ("t.txt", "utf-16")])
def test_layouts_of_terms(written, text, name, encoding):
    assert build.attach(STOCK, "s", written(text, name, encoding), units="events") == build.attach(
        STOCK, "s", TERMS, units="events"
    )


@pytest.mark.parametrize("text", ["cW\n0,5\n-1,25\n3", "Title\ncW\n0.5\n-1.25\n3", "cW;.5;-1.25;3"])
def test_a_single_term(written, text):
    assert build.attach(STOCK, "s", written(text), units="events") == build.attach(
        STOCK, "s", {"cW": TERMS["cW"]}, units="events"
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        (",,\n,,\n", "empty"),
        ("cW,cW*cW\n1.5,2\n3,\n4,5", "line 3: an empty cell"),
        ("cW,cW*cW\n1.5,2\n3,nan\n4,5", "line 3: 'nan' where a number"),
        ("cW;1,5;2.5;3", "has a decimal point, but '1,5' in line 1 a decimal comma"),
        ("cW;1,500;2;3", "cannot tell whether '1,500' in line 1"),
        ("cW,cW\n1.5,2\n3,4\n4,5", "'cW' is given twice"),
        ("n,cW\n1,2\n2,4\n4,5", "--skip n. .*--heading n=n"),
        ("bin,cW\n2,2\n1,4\n3,5", "'1' comes after '2'"),
        *(
            (f"cW,cG,{name}\n1.5,2,1\n3,4,1\n4,5,1", f"under '{name}' are terms")
            for name in ("SM", "cW_err", "cW2", "cW_cG", "cWcG", "sumw2", "purity", "cov", "g_max")
        ),
        (",a,b,c\nx,1,2,3\ny,1,2,3\nz,1,2,3", "the rows or the columns"),
        ("cW,0,5,-1,25,3", "5 values for 3 bins"),
    ],
)
def test_bad_tables(written, text, message):
    with pytest.raises(InputError, match=rf"table\.csv: .*{message}"):
        build.attach(STOCK, "s", written(text), units="events")


@pytest.mark.parametrize(
    "heading",
    ["cW,cW2^1,cG", "cW,cW2,cW2*cW2", "c1,c12,c_left^1", "cHW,cHWB,fT0", "ctG,xmin,xmin*xmin"],
)
def test_headings_that_plainly_are_coefficients(written, heading):
    path = written(f"{heading}\n1.5,2,1\n3,4,2\n4,5,4")
    names = {text.partition("*")[0].removesuffix("^1") for text in heading.split(",")}
    assert set(build.attach(STOCK, "s", path, units="events").coefficients) == names


@pytest.mark.parametrize(
    "text",
    [
        "cW,bin 1,bin 2\n0,10,5.5\n1,15,7.5\n-1,11,5.5\n",
        "Scan;;;\ncW;0;1;-1\nyield_1;10;15;11\nyield_2;5,5;7,5;5,5\n",
        "name,cW,bin1,bin2,err1,err2\nsm,0,10,5.5,1,1\nup,1,15,7.5,1,2\ndown,-1,11,5.5,1,1\n",
        "process,low,high\nsm,10,5.5\nlin_cW,2,1\nquad_cW,3,1\n",
        "bin\tsm\tsm_lin_quad_cW\tquad_cW\n1\t10\t15\t3\n2\t5.5\t7.5\t1\n",
    ],
)
def test_layouts_of_benchmarks(written, text):
    result = build.derive(written(text))
    assert (result.sm, result.terms) == ((10, 5.5), {"cW": (2, 1), "cW*cW": (3, 1)})


@pytest.mark.parametrize(
    ("heading", "message"),
    [
        ("cW,SR1,SR2", "line 1: the headings must be"),
        ("name,cW/Λ²,bin 1", "malformed monomial 'cW/Λ²'"),
        ("cW,bin 2,bin 1", "'bin 1' comes after 'bin 2'"),
        ("cW,bin 1,Total", "leave 'Total' out"),
        ("cW,,bin 1", "line 2: the headings must be"),
    ],
)
def test_benchmarks_need_headings_that_tell_bins_from_coefficients(written, heading, message):
    with pytest.raises(InputError, match=message):
        build.derive(written(f"{heading}\n0,10,5\n1,15,7\n-1,11,5\n"))
