import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jkoop
from jkoop._cli import main as command

from ..support import TIDES, close, noise, rms, worst_period

Y = 2 * np.cos(2 * np.pi * np.arange(310) / 12)
SETTINGS = ("--delays", 20, "--rank", 2)


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(command, "_start_quickly", lambda: None)
    times = pd.date_range("2020-01-01", periods=300, freq="h", name="when")
    pd.DataFrame({"=A1": Y[:300]}, times).drop(times[100]).to_csv("tone.csv")

    def run(*words):
        return command.main([str(word) for word in words]), *capsys.readouterr()

    return run


def analysed(run, *words):
    code, out, _ = run("analyze", *words, "--json")
    assert code == 0
    return json.loads(out, parse_constant=pytest.fail)


def periods(result):
    return [mode["period"] for mode in result["modes"]]


def test_json_follows_the_contract(run):
    result = analysed(run, "tone.csv", *SETTINGS)
    facts = {"dt": 1, "time_unit": "hour", "samples": 300, "missing": 1, "delays": 20, "rank": 2}
    assert facts.items() <= result.items()
    wanted = {"period": 12, "frequency": 1 / 12, "growth_rate": 0, "amplitude": 2, "residual": 0}
    wanted |= {"damping_ratio": 0, "trusted": True}
    wanted |= {f"{name}_error": 0 for name in ("frequency", "growth_rate", "amplitude", "damping_ratio")}
    assert result["modes"] == [pytest.approx(wanted, abs=1e-6)]


def test_it_says_what_it_read_and_writes_what_is_asked(run):
    outputs = ("--save", "m.jkoop", "--forecast", "f.csv", "--steps", 10, "--plot", "p.svg")
    code, out, _ = run("analyze", "tone.csv", *SETTINGS, *outputs)
    assert code == 0 and "=A1; 299 rows; step 1 hour; 1 missing" in out and "period (hour)" in out
    forecast = pd.read_csv("f.csv", index_col="when")
    assert forecast.index[0] == "2020-01-13 12:00:00" and os.path.getsize("p.svg")
    close(forecast["'=A1"], Y[300:], 1e-9)
    close(jkoop.load("m.jkoop").periods, 12.0, 1e-9)


def test_sweep(run):
    code, out, _ = run(
        "sweep", "tone.csv", "--delays", "10:30:10", "--ranks", "1,2", "--json", "--plot", "p.png"
    )
    result = json.loads(out, parse_constant=pytest.fail)
    assert (code, len(result["cells"]), result["rank"], periods(result)) == (0, 6, 2, [pytest.approx(12)])


@pytest.mark.parametrize(
    "words, message",
    [
        (["nowhere.csv"], "not there"),
        (["tone.csv", "--column", 7], "no column"),
        (["tone.csv", "--column", 0], "no column"),
        (["tone.csv", "--dt", -1], "positive"),
        (["tone.csv", "--delays", 10**12], "largest that fits"),
        (["tone.csv", "--rank", 0], "at least 1"),
        (["tone.csv", "--save", "tone.csv"], "overwrite"),
        (["tone.csv", "--plot", "no/p.png"], "folder"),
        (["tone.csv", "--plot", "p.doc"], "png"),
        (["tone.csv", "--resample", "soon"], "such as"),
        (["tone.csv", "--encoding", "klingon"], "--encoding"),
        (["tone.csv", *SETTINGS, "--forecast", "f.csv", "--steps", 10**13], "GB"),
    ],
)
def test_a_mistake_gives_one_message(run, words, message):
    code, _, err = run("analyze", *words)
    assert code == 2 and err.count("\n") == 1 and message in err


def test_analyze_compiles_nothing(run, tmp_path):
    words = ["-m", "jkoop", "analyze", "tone.csv", *map(str, SETTINGS), "--forecast", "next.csv", "--json"]
    settings = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    result = subprocess.run([sys.executable, *words], env=settings, capture_output=True, text=True)
    assert periods(json.loads(result.stdout)) == [pytest.approx(12)]
    assert "Compiling" not in result.stderr


def test_importing_loads_neither_matplotlib_nor_pandas():
    code = "import sys, jkoop; print({'matplotlib', 'pandas', 'diffrax'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


LA_JOLLA = ("--column", "Verified (ft)")


def test_la_jolla_tides(run, data):
    result = analysed(run, data / "tides_la_jolla_2018.csv", *LA_JOLLA, "--delays", 720, "--rank", 24)
    assert (result["dt"], result["time_unit"], result["samples"]) == (1, "hour", 8760)
    assert worst_period(periods(result)) < 5e-4
    strongest = result["modes"][0]
    assert strongest["period"] == pytest.approx(TIDES["M2"], 5e-4)
    assert strongest["amplitude"] == pytest.approx(1.64, 0.1)


def test_la_jolla_tides_with_no_settings(run, data):
    assert worst_period(periods(analysed(run, data / "tides_la_jolla_2018.csv", *LA_JOLLA))) < 5e-4


def test_monthly_co2_with_no_settings(run, data):
    assert worst_period(periods(analysed(run, data / "co2_monthly.txt", "--column", 4)), [1, 0.5]) < 2e-3


@pytest.mark.parametrize(
    "name, column, delays, rank, facts, period",
    [
        ("tides_la_jolla_2019.csv", "verified (ft)", 200, 9, (1, "hour", 8784, 5112), (12.42, 0.01)),
        ("tides_boston.csv", 2, 200, 9, (1, "hour", 1272, 0), (12.42, 0.01)),
        ("co2_weekly.txt", 5, 150, 7, (7, "day", 2727, 20), (365.25, 0.005)),
        ("el_nino.txt", 3, 60, 5, (1 / 12, "year", 531, 0), (1, 0.01)),
        ("ecg.txt", 2, 600, 12, (0.004, None, 45000, 0), (0.83, 0.05)),
    ],
)
def test_every_measured_file_works_as_it_is(run, data, name, column, delays, rank, facts, period):
    result = analysed(run, data / name, "--column", column, "--delays", delays, "--rank", rank)
    assert (result["dt"], result["time_unit"], result["samples"], result["missing"]) == pytest.approx(facts)
    assert worst_period(periods(result), period[:1]) < period[1]


@pytest.fixture
def tides(data):
    return jkoop.read(data / "tides_la_jolla_2018.csv", "Verified (ft)")


def test_tides_with_scattered_gaps(tides):
    with pytest.warns(jkoop.JkoopWarning, match="filled"):
        model = jkoop.fit(tides.mask(noise(8760) > 1.645), delays=720, rank=24)
    assert worst_period(model.periods) < 1e-3


@pytest.mark.filterwarnings("ignore:The weakest filters did not converge")  # rank 24 reaches the noise floor
def test_tides_with_scattered_gaps_in_sweep_and_learn(tides):
    gapped = tides.mask(noise(8760) > 1.645)
    with pytest.warns(jkoop.JkoopWarning, match="filled"):
        cell = jkoop.sweep(gapped, delays=[360, 720], ranks=[12, 24]).model(delays=720, rank=24)
    with pytest.warns(jkoop.JkoopWarning, match="filled"):
        run = jkoop.learn(gapped, delays=720, rank=24, loss=jkoop.losses.closure, steps=20)
    for model in (cell, run.svd_model, run.model):
        assert worst_period(model.periods) < 1e-3


def test_tides_in_float32(tides):
    model = jkoop.fit(tides.astype(np.float32), delays=720, rank=24)
    assert model.periods.dtype == np.float32 and worst_period(model.periods) < 5e-4


def test_a_month_of_tides_is_forecast_with_no_settings(tides):
    past, future = tides.iloc[:-720], tides.iloc[-720:]
    assert rms(jkoop.fit(past).forecast(past, 720) - future) <= 0.25


def test_inputs_are_columns_and_their_last_rows_are_forecast(run):
    u = noise(320)
    y = np.convolve(u, 0.8 ** np.arange(320))[:320]
    table = pd.DataFrame(
        {"time": 0.5 * np.arange(320), "u": u, "y": np.where(np.arange(320) < 300, y, np.nan)}
    )
    table.to_csv("driven.csv", index=False)
    outputs = ("--forecast", "ahead.csv", "--plot", "driven.png", "--save", "driven.jkoop")
    result = analysed(run, "driven.csv", "--input", "u", "--column", "all", *outputs)
    (mode,) = result["modes"]
    assert (result["columns"], result["inputs"], mode["trusted"]) == (["y"], ["u"], True)
    close(mode["growth_rate"], np.log(0.8) / 0.5, 1e-9)
    close(pd.read_csv("ahead.csv")["y"], y[300:], 1e-9)
    for words, message in [
        (("--column", "u"), "both an input and an output"),
        (("--column", "y", "--forecast", "more.csv", "--steps", 21), "the file has 20 such rows"),
    ]:
        code, _, error = run("analyze", "driven.csv", "--input", "u", *words)
        assert code and message in error
