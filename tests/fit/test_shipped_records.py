"""Measured records that statsmodels ships, so that any clone checks real data."""

import numpy as np
from statsmodels.datasets import co2, elnino, sunspots

import jkoop

from ..support import miss, rms


def test_weekly_co2_has_a_yearly_and_a_half_yearly_cycle():
    model = jkoop.fit(co2.load_pandas().data["co2"])
    periods = np.asarray(model.periods)[np.asarray(model.trusted)]
    assert model.time_unit == "day" and miss(periods, [365.25, 182.62]) < 0.5


def test_sea_temperature_has_a_yearly_cycle():
    model = jkoop.fit(elnino.load_pandas().data.iloc[:, 1:].to_numpy().ravel(), 1 / 12)
    assert miss(np.asarray(model.frequencies)[np.asarray(model.trusted)], [1]) < 2e-3


def test_sunspots_are_forecast_better_than_by_the_last_value_or_the_mean():
    y = sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()
    result = jkoop.backtest(jkoop.fit(y[:220], horizon=5), y, horizon=5, first=220)
    assert rms(result.errors) < min(rms(result.naive_errors[name]) for name in ("last value", "mean"))
