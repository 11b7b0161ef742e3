"""Coordinates that a saved result must keep, and the digits of the summary."""

import datetime

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import sample

import pymc_rare as pmr

DAYS = pd.date_range("2020-01-01", periods=2)
LABELS = {
    "times": (DAYS, DAYS.values),
    "dates": ([datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)], DAYS.values),
    "zoned": (DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo"), DAYS.values),
    "periods": (DAYS.to_period("D"), DAYS.values),
    "durations": (DAYS - DAYS[0], (DAYS - DAYS[0]).values),
    "intervals": (pd.interval_range(0, 2), np.array(["(0, 1]", "(1, 2]"])),
    "pairs": ([(0, 1), (1, 2)], np.array(["(0, 1)", "(1, 2)"])),
}


@pytest.mark.parametrize("name", LABELS)
def test_a_result_with_these_labels_is_saved_and_opened(name, tmp_path):
    given, expected = LABELS[name]
    with pm.Model(coords={"when": given}):
        shift = pm.Data("shift", np.zeros(2), dims="when")
        sample((pm.Normal("x", dims="when") + shift).sum() > 1, method="mc").to_netcdf(tmp_path / "result.nc")
    assert (az.from_netcdf(tmp_path / "result.nc").posterior["when"].values == expected).all()


def test_the_summary_shows_four_digits():
    with pm.Model():
        table = pmr.summary(sample(pm.Normal("x") > 4.6))
    wanted = [f"{table.loc['pooled', name]:.4g}" for name in ("probability", "lower", "upper")]
    for text in (str(table), table.to_string(), table._repr_html_(), repr(table.iloc[-1:])):
        assert all(number in text for number in wanted)
