import pytest

from pipeline.cli._specs import parse_numbers, parse_part
from pipeline.errors import UsageError


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("mean", {}),
        ("quantile:level=0.99", {"level": 0.99}),
        ("quantile:level=0.5,0.99", {"level": [0.5, 0.99]}),
        ("quantile:level=[.5, .99], indicator=False", {"level": [0.5, 0.99], "indicator": False}),
        ("gaussian:covariance=[[1,0],[0,2]]", {"covariance": [[1, 0], [0, 2]]}),
        ("least_squares:features=a,b.c,intercept=false", {"features": ["a", "b.c"], "intercept": False}),
        ("logistic:features=2", {"features": ["2"]}),
        ("custom:path=my.module:Gain", {"path": "my.module:Gain"}),
        ("spsa:width-decay=1e-1,seed=3", {"width_decay": 0.1, "seed": 3}),
    ],
)
def test_a_spec_gives_the_table_of_a_settings_file(text, settings):
    assert parse_part(text, "--gain") == {"kind": text.partition(":")[0], **settings}


@pytest.mark.parametrize("text", ["", "level=1", "quantile:0.9", "quantile:level=", "a:b=1,b=2", "a:b=[[1"])
def test_a_malformed_spec_names_its_flag(text):
    with pytest.raises(UsageError, match="--gain"):
        parse_part(text, "--gain")


def test_numbers_come_with_or_without_brackets():
    assert parse_numbers("1,-2.5", "--initial") == parse_numbers("[1, -2.5]", "--initial") == [1, -2.5]
    with pytest.raises(UsageError, match="--initial"):
        parse_numbers("one", "--initial")
