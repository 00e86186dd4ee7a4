"""Study files, as people really save them."""

import math

import pytest

import prioq_jax as pq
from prioq_jax.files.study import read_study
from tests.files.encodings import ENCODINGS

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
    assert study.tune == {"vary": {"alpha": (0, 1), "buffer": range(5, 41)}, "minimize": "low_loss"}
    assert study.dimension == {"name": "buffer", "at_most": {"high_loss": 1e-12}}
    assert study.model().rate_low == 0.9


def test_lower_limits_and_a_measure_to_maximise(saved):
    text = """model = "PushOut"
        dimension = { size = "buffer", at_least = { "high_service_level(2)" = "80%" } }
        tune = { Maximize = "low_throughput", vary = { alpha = { from = 0, to = 1 } }, at_least = { low_loss = 0.1 } }
        """
    study = read_study(saved(text))
    assert study.tune == {"vary": {"alpha": (0, 1)}, "maximize": "low_throughput", "at_least": {"low_loss": 0.1}}
    assert study.dimension == {"name": "buffer", "at_least": {"high_service_level(2)": 0.8}}
    with pytest.raises(ValueError, match="put a key with parentheses in quotes"):
        read_study(saved(text.replace('"high_service_level(2)"', "high_service_level(2)")))
    with pytest.raises(ValueError, match="one of minimize and maximize"):
        read_study(saved(text.replace("Maximize", 'minimize = "low_loss", maximize')))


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
        ("count = 3", "step = 1e-320", "more than 1e18 values"),
        ("[0.5, 0.9]", "[" * 5000 + "]" * 5000, "nested too deeply"),
        ("count = 3", "step = -1", "does not lead from 0 to 1"),
        ("count = 3", "count = 3, step = 1", "not both"),
        ("count = 3", "count = 3, log = true", "above 0"),
        (", count = 3", "", "needs count or step"),
        ("alpha = {", "buffer = {", "the range has 0.5"),
        ("[0.5, 0.9]", "0.5", "an axis needs a list"),
        ("rate_low", "rate_low[0]", "brackets in quotes"),
        ("[sweep]", "[tune]", r"\[tune\]: unknown key 'alpha'"),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_in_a_study_is_named_with_its_file_and_key(old, new, message, saved):
    file = saved(STUDY.replace(old, new))
    with pytest.raises(ValueError, match=message) as raised:
        read_study(file)
    assert str(raised.value).startswith(str(file))
