import numpy as np
import pandas as pd
import pytest

from bartborrow.io import read_controls

COLUMNS = {"outcome": "pain", "covariates": ["age"]}


def registry(seed, **columns):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"age": rng.normal(60, 9, 40), "pain": rng.normal(4, 1, 40), **columns})


def test_controls_are_kept_and_every_other_row_is_counted():
    stacked = registry(0, arm=["Placebo", "drug"] * 20, study=["a"] * 20 + ["b"] * 18 + [None] * 2)
    with pytest.warns(UserWarning, match="has no column 'arm', so all its rows are taken as"):
        data = read_controls(
            {"old": stacked, "c": registry(1)}, treatment="arm", source="study", **COLUMNS
        )
    assert data.X["source"].value_counts().to_dict() == {"a": 10, "b": 9, "c": 40}
    assert data.y.tolist() == [*stacked["pain"][:38:2], *registry(1)["pain"]]
    assert set(data.X["treatment"]) == {data.roles["control"]} == {"Placebo"}
    assert data.roles["trial"] not in data.sources
    counts = data.accounting.groupby("status")["rows"].sum().to_dict()
    assert counts == {"used": 59, "other arm": 19, "missing source": 2}


def test_sources_are_compared_with_the_first_by_its_name():
    in_days = registry(1).eval("age = age * 365")
    with pytest.raises(ValueError, match="source 'first'") as error:
        read_controls({"first": registry(0), "second": in_days}, **COLUMNS)
    assert "the trial" not in str(error.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": 1}, "The outcome must be the name of a column"),
        ({"where": "age=1"}, "where must map column names to labels"),
        ({"control": 0}, "with the option treatment"),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        read_controls(registry(0), **COLUMNS | options)
