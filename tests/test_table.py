import math

import pytest

from pdmp.errors import InputError
from pdmp.table import Table, element_label, format_number

TABLE = Table(
    ["a|b", "<c>"],
    {"rate": [0.5, 12345.6], "events": [7, 20000], "bound": ["chord", "gpd"], "ratio": [None, 1.0]},
    formats={"ratio": ".1f"},
    corner="run",
)


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.0, "0"),
        (0.9996, "1.00"),
        (-0.012345, "-0.0123"),
        (1234567.8, "1,234,568"),
        (1.5e-7, "1.50e-07"),
        (2e12, "2.00e+12"),
        (math.nan, "nan"),
    ],
)
def test_digits(value, text):
    assert format_number(value) == text


def test_labels():
    assert [element_label("L", shape, 0) for shape in [(), (1,)]] == ["L", "L[0]"]
    assert element_label("L", (2, 3), 5) == "L[1, 2]"


def test_text_is_aligned():
    assert repr(TABLE).splitlines() == [
        "run    rate  events  bound  ratio",
        "a|b   0.500       7  chord",
        "<c>  12,346  20,000  gpd      1.0",
    ]


def test_markup_is_escaped():
    assert TABLE.to_markdown().splitlines()[1:3] == [
        "| --- | ---: | ---: | --- | ---: |",
        r"| a\|b | 0.500 | 7 | chord |  |",
    ]
    assert "<th>&lt;c&gt;</th><td>12,346</td>" in TABLE._repr_html_()


def test_values_keep_full_precision():
    assert TABLE["rate"].tolist() == [0.5, 12345.6]
    assert TABLE.row("<c>") == {"rate": 12345.6, "events": 20000, "bound": "gpd", "ratio": 1.0}
    assert TABLE.to_pandas().loc["<c>", "rate"] == 12345.6
    assert "rate" in TABLE


def test_only_the_repr_abridges():
    table = Table(range(1000), {"square": [index**2 for index in range(1000)]})
    assert len(str(table).splitlines()) == 1001
    assert "(970 more)" in repr(table)
    assert repr(table).endswith("998,001")


def test_mistakes_are_named():
    with pytest.raises(KeyError, match=r"^There is no column 'mean'. The columns are rate, events"):
        TABLE["mean"]
    with pytest.raises(InputError, match="no row 'd'"):
        TABLE.row("d")
    with pytest.raises(InputError, match="Column 'rate' has shape"):
        Table(["a"], {"rate": [1, 2]})
