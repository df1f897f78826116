"""Forecasts of measured records, beside PyDMD's HankelDMD and seasonal-naive ones."""

import warnings

import numpy as np
from pydmd import HankelDMD

import jkoop

from ._common import BLUE, GREY, STYLES, measured, panels, rms

# The file, its column, the horizon and the season, in samples. Tides have no one season.
RECORDS = {
    "El Niño 1+2 (°C)": ("el_nino.txt", 3, 24, 12),
    "CO2 (ppm)": ("co2_monthly.txt", 4, 60, 12),
    "La Jolla tide (ft)": ("tides_la_jolla_2018.csv", "Verified (ft)", 720, None),
}


def hankel_dmd(past, steps, delays, rank):
    """PyDMD chooses no window, so it gets jkoop's. Its modes are started from the last window."""
    dmd = HankelDMD(svd_rank=rank, d=delays, exact=True).fit(past[None])
    weights = np.linalg.lstsq(dmd.modes, past[-delays:])[0]
    return (dmd.eigs ** np.arange(1, steps + 1)[:, None] @ (weights * dmd.modes[-1])).real


def best_season(past, steps):
    """The lag, of a horizon or more, at which the record repeats best."""
    return min(range(steps, len(past) // 2), key=lambda lag: rms(past[lag:] - past[:-lag]))


def run(quick):
    figure, axes = panels(2, 3)
    numbers = {}
    for (name, (file, column, steps, season)), (example, summary) in zip(
        RECORDS.items(), axes.T, strict=True
    ):
        y = measured(file, column).to_numpy()
        cuts = len(y) - steps * np.arange(1 if quick else 4, 0, -1)
        found = numbers[name] = {"cut": cuts, "delays": [], "rank": []}
        for cut in cuts:
            past, future = y[:cut], y[cut : cut + steps]
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # PyDMD warns of every Hankel matrix's conditioning
                model = jkoop.fit(past)
                forecasts = {
                    "jkoop, horizon": jkoop.fit(past, horizon=steps).forecast(past, steps),
                    "jkoop": model.forecast(past, steps),
                    "HankelDMD": hankel_dmd(past, steps, model.delays, model.rank),
                    "seasonal naive": np.resize(past[-(season or best_season(past, steps)) :], steps),
                }
            if "tide" in name:
                forecasts["NOAA"] = measured(file, "Predicted (ft)").to_numpy()[cut : cut + steps]
            found["delays"].append(model.delays)
            found["rank"].append(model.rank)
            for method, values in forecasts.items():
                found.setdefault(method, []).append(rms(values - future))
        ahead = np.arange(1, steps + 1)
        example.plot(ahead, future, color=GREY, linewidth=2)
        example.plot(ahead, forecasts["jkoop, horizon"], color=BLUE, linewidth=0.8)
        example.set(xlabel="samples ahead", ylabel=name, title="The last forecast; measured in grey")
        for method, style in zip(forecasts, [*STYLES, {"color": "black", "marker": "x"}], strict=False):
            summary.semilogy(cuts, found[method], label=method, **style)
        summary.set(xlabel="cut (samples)", ylabel=f"RMS error over {steps} samples")
        if quick:
            break
    figure.legend(*summary.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure, numbers
