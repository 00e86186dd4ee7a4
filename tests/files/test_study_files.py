"""Study files and tables of points, as people really save them."""

import codecs
import math

import numpy as np
import pytest

import prioq_jax as pq
from prioq_jax.files.point_table import read_points
from prioq_jax.files.study import read_study
from tests.sweep_support import Toy

STUDY = """# Étude
model = "PushOut"
gradients = ["alpha"]

[parameters]
rate_high = 0.2
buffer = 30

[sweep]
alpha = { from = 0, to = 1, count = 3 }
rate_low = [0.5, 0.9]
"""
TABLE = "case,rate_high,buffer\n007,0.2,30\nZürich,1250.5,10\n"

ENCODINGS = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16, big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16, unmarked": lambda text: text.encode("utf-16-le"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "fenced": lambda text: f"```text\n{text}```\n".encode(),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "file"

    return save


@pytest.mark.parametrize(
    "content",
    [
        *(pytest.param(encode(STUDY), id=name) for name, encode in ENCODINGS.items()),
        pytest.param(STUDY.encode("cp1252"), id="code page"),
        pytest.param(STUDY.replace("30", "30.0").replace("0.2", '"0.2"'), id="numbers"),
        pytest.param(STUDY.replace('"PushOut"', "“push-out”").replace(" = ", "\u00a0= "), id="word processor"),
        pytest.param(STUDY.replace("rate_high", "Rate-High").replace("[sweep]", "[Sweep]"), id="capitals"),
    ],
)
def test_a_study_reads_the_same_however_it_was_saved(content, saved):
    study = read_study(saved(content))
    assert (study.model_class, study.parameters) == (pq.PushOut, {"rate_high": 0.2, "buffer": 30})
    assert {name: list(values) for name, values in study.axes.items()} == {"alpha": [0, 0.5, 1], "rate_low": [0.5, 0.9]}
    assert study.asked == {"gradients": ["alpha"]}


@pytest.mark.parametrize(
    ("axis", "values"),
    [
        ("alpha = { from = 0, to = 0.7, step = 0.1 }", [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]),
        ("alpha = { from = 0, to = 1, step = 0.4 }", [0, 0.4, 0.8]),
        ("alpha = { from = 0.9, to = 0.3, count = 4 }", [0.9, 0.7, 0.5, 0.3]),
        ("alpha = { from = 1e-3, to = 1, count = 4, log = true }", [1e-3, 1e-2, 0.1, 1]),
        ("buffer = { from = 2, to = 4 }", [2, 3, 4]),
        ("buffer = { from = 1, to = 4, count = 6, log = true }", [1, 2, 3, 4]),
        ('threshold = [1, inf, "inf"]', [1, math.inf, math.inf]),
    ],
)
def test_ranges_give_the_numbers_that_one_would_type(axis, values, saved):
    (found,) = read_study(saved(f'model = "PushOut"\n[sweep]\n{axis}')).axes.values()
    assert list(found) == values


def test_tune_and_dimension_become_plain_arguments(saved):
    study = read_study(
        saved("""model = "PushOut"
        parameters = { rate_high = 0.2, rate_low = 0.9 }
        dimension = { size = "buffer", at_most = { high_loss = 1e-12 } }
        [tune]
        minimize = "low_loss"
        vary = { alpha = { from = 0, to = 1 }, buffer = { from = 5, to = 40, whole = true } }
        """)
    )
    assert study.tune == {"vary": {"alpha": (0, 1), "buffer": range(5, 41)}, "minimize": "low_loss", "at_most": None}
    assert study.dimension == {"name": "buffer", "at_most": {"high_loss": 1e-12}}
    assert study.model().rate_low == 0.9


def test_the_size_to_find_need_not_be_given(saved):
    study = read_study(
        saved("""model = "Burst"
        parameters = { gap = { 1 = 0.5, 4 = 0.5 }, size_high = 2, size_low = 2, share_high = 0.5, buffer_high = 5 }
        dimension = { size = "buffer", at_most = { low_loss = 0.01 } }
        """)
    )
    assert study.model().buffer >= 5


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("PushOut", "PushOot", "did you mean 'PushOut'"),
        ('model = "PushOut"', "", "the key 'model' is missing"),
        ("gradients", "gradient", "unknown key 'gradient'; did you mean 'gradients'"),
        ("gradients", "format = 2\ngradients", "this release reads 1"),
        ("rate_high", "rate_hihg", r"\[parameters\]: .* did you mean 'rate_high'"),
        ("0.2", "0,2", "line 6.*decimal point"),
        ("0.2", "-0.2", r"\[parameters\] rate_high: .*0 or more"),
        ("0.2", "true", "True is not a number"),
        ("0.2", "[0.2, 0.3]", r"go under \[sweep\]"),
        ("0.2", '"0.1 + 0.1"', "is not a number"),
        ("30", "30.5", "whole number"),
        ("buffer = 30", 'measures = ["solve"]', "measures belongs at the top"),
        ("count = 3", "cuont = 3", r"\[sweep\] alpha: .* did you mean 'count'"),
        ("count = 3", "count = 0", "count must be a whole number"),
        ("count = 3", "count = 1e15", "1,000,000,000,000,000 values"),
        ("count = 3", "step = -1", "does not lead from 0 to 1"),
        ("count = 3", "count = 3, step = 1", "not both"),
        ("count = 3", "count = 3, log = true", "above 0"),
        (", count = 3", "", "needs count or step"),
        ("alpha = {", "buffer = {", "the range has 0.5"),
        ("[0.5, 0.9]", "0.5", "an axis needs a list"),
        ("rate_low", "rate_low[0]", "brackets in quotes"),
        ("[sweep]", "[tune]", r"\[tune\]: unknown key 'alpha'"),
    ],
)
def test_a_mistake_in_a_study_is_named_with_its_file_and_key(old, new, message, saved):
    file = saved(STUDY.replace(old, new))
    with pytest.raises(ValueError, match=message) as raised:
        read_study(file)
    assert str(raised.value).startswith(str(file))


@pytest.mark.parametrize(
    "content",
    [
        *(pytest.param(encode(TABLE), id=name) for name, encode in ENCODINGS.items()),
        "case;rate_high;buffer\n007;0,2;30\nZürich;1.250,5;10,0\n",
        "sep=;\ncase;rate_high;buffer\n007;20%;30\nZürich;1 250,5;1E+01\n",
        'case,rate_high,buffer\n"007","0,2",30\nZürich,"1250,5",10\n',
        "case\trate_high\tbuffer\n007\t0.2\t30.0\nZürich\t1,250.5\t10",
        " case , Rate High ,BUFFER,,\n 007 , .2 , 30 ,,\n,,,,\nZürich,1250.5,10,,\n\n",
        "Cases for the buffer study, May\nbuffer\n\n" + TABLE + "# the end\n",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(content, saved):
    expected = {"case": ["007", "Zürich"], "rate_high": [0.2, 1250.5], "buffer": [30, 10]}
    assert read_points(saved(content), pq.PushOut).to_dict("list") == expected


def test_one_column_with_decimal_commas_and_an_empty_cell(saved):
    np.testing.assert_array_equal(read_points(saved("alpha\n0,5\nNA\n1,125\n"), pq.PushOut).alpha, [0.5, np.nan, 1.125])


def test_cells_hold_options_lists_and_pmfs(saved):
    table = read_points(saved('tariff,prices,batch,places\nDOUBLE,"[1, 2]","{1: 0.5, 3: 0.5}",Inf\n'), Toy)
    assert pq.sweep(Toy(load=0.5), points=table).cost.item() == 10


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("case;buffer\na;1.000\n", r"line 2, column buffer: '1.000' could be 1000 or 1"),
        ("alpha;rate_low\n0.5;1,250\n", r"'1,250' could be 1250 or 1.25"),
        ("alpha,rate_low\n0,5,0,9\n", "line 2 has 4 cells.*semicolons"),
        ("alpha,rate_low\n0.5,0.9\n0.7\n", "line 3 has 1 cells"),
        ("alpha\n0.5\n=1/2\n", "line 3, column alpha: '=1/2' is not a number"),
        ("alpha,Alpha\n0,1\n", "two columns are called 'alpha'"),
        ("case,alpha\na,0.25\nb,0.5\nTotal,0.75\n", "line 4 looks like a row of totals"),
        ("alfa\n0.5\n", "did you mean 'alpha'"),
        ("alpha\n", "no rows"),
        ("", "empty"),
        (TABLE.encode("cp1252"), "line 3 is not UTF-8.*save it as UTF-8"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_an_ambiguous_table_is_refused_with_the_cause(content, message, saved):
    with pytest.raises(ValueError, match=message):
        read_points(saved(content), pq.PushOut)
