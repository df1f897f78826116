"""Files as instruments, buoys, climate centres and flow solvers write them, and awkward times."""

import datetime
import json
import re
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray

import jkoop
from jkoop._cli.main import main

from ..support import close, noise
from .test_read import TIMES, VALUES, read, step, text

K = np.arange(400)


def lines(*parts):
    return "\n".join(line for part in parts for line in ([part] if isinstance(part, str) else part)) + "\n"


def rows(pattern, *columns):
    return [pattern.format(*cells) for cells in zip(*columns, strict=True)]


def buoy(marked=()):
    winds = ["MM" if k in marked else k % 360 for k in K]
    header = ["#YY  MM DD hh mm WDIR WTMP", "#yr  mo dy hr mn degT degC"]
    return lines(header, rows("{:%Y %m %d %H %M} {} {}", TIMES, winds, VALUES))


@pytest.mark.parametrize("marked", [(), (0, 7, 399), range(400)])
@pytest.mark.parametrize("missing", [None, "MM"])
def test_names_above_units_and_marks_in_other_columns(tmp_path, marked, missing):
    for column in ("WTMP", 7):
        y = read(tmp_path, buoy(marked), column, missing=missing)
        assert (
            (y.to_numpy() == VALUES).all()
            and (y.index == TIMES).all()
            and y.attrs["units"] == {"WTMP": "degC"}
        )


SETTINGS = ["Record Length,400", "Sample Interval,1e-3", "Source,CH1", "Vertical Units,V", "Trigger Point,12"]
STEPPED = {
    "beside": (lines(rows("{},,{:.3f},{},", SETTINGS + [","] * 395, 0.001 + K / 1000, VALUES)), 1e-3, None),
    "under its name": (
        lines("X,CH1,Start,Increment,", "Sequence,Volt,-1e-5,2e-9", rows("{},{},", K, VALUES)),
        2e-9,
        None,
    ),
    "in a comment": (lines("# Sample rate: 2.5 kHz", "# volts", map(str, VALUES)), 4e-4, "second"),
    "in a preamble": (
        lines("Model,X1", "Sample Interval (ms),0.5", "", "n,CH1", rows("{},{}", K + 1, VALUES)),
        0.5,
        "millisecond",
    ),
    "in a row of units": (
        lines("Time,Channel A", "(us),(V)", rows("{},{}", K / 4, VALUES)),
        0.25,
        "microsecond",
    ),
    "in the cells": (lines("time,y", rows("{:.2f} s,{}", K / 100, VALUES)), 0.01, "second"),
    "in mixed cells": (
        lines("t,y", rows("{},{}", [f"{k / 100:g} s" if k > 99 else f"{10 * k}ms" for k in K], VALUES)),
        0.01,
        "second",
    ),
    "past midnight": (lines("time,y", rows("{:%H:%M:%S},{}", TIMES, VALUES)), 1, "hour"),
    "serial dates": (lines("date,y", rows("{:.6f},{}", 44265 + K / 24, VALUES)), 1, "hour"),
    "one zone": (text("%Y-%m-%d %H:%M CET"), 1, "hour"),
    "daily with offsets": (
        lines("date,y", rows("{},{}", pd.date_range("2021", periods=400, tz="Europe/Berlin"), VALUES)),
        1,
        "day",
    ),
    "three header rows": (
        lines("TOA5,a,b,c,d", "TIMESTAMP,Level", "TS,m", ",Avg", rows("{},{}", TIMES, VALUES)),
        1,
        "hour",
    ),
    **{
        f"changing zones {form}": (
            lines(
                "time,y",
                rows(
                    f"{{:%Y-%m-%d %H:%M {form}}},{{}}",
                    pd.date_range("2021-03-10", periods=400, freq="h", tz="America/New_York"),
                    VALUES,
                ),
            ),
            1,
            "hour",
        )
        for form in ("%Z", "%z")
    },
}


@pytest.mark.parametrize(("content", "dt", "unit"), STEPPED.values(), ids=STEPPED)
def test_a_time_axis_is_used_wherever_it_is(tmp_path, content, dt, unit):
    y = read(tmp_path, content)
    assert (y.to_numpy() == VALUES).all() and step(y) == (dt, unit)


def test_columns_keep_their_names_and_numbers(tmp_path):
    y = read(tmp_path, STEPPED["under its name"][0])
    assert y.name == "CH1" and y.index[0] == -1e-5 and y.attrs["units"] == {"CH1": "Volt"}
    assert (read(tmp_path, STEPPED["beside"][0], 5, time=4).to_numpy() == VALUES).all()
    assert read(tmp_path, STEPPED["three header rows"][0]).attrs["units"] == {"Level": "m"}


def test_vectors_in_brackets_are_columns(tmp_path):
    content = lines("# Probe 0 (0 0 1)", "# Time", rows("{}   ({} {} 0)", K / 4, VALUES, -VALUES))
    y = read(tmp_path, content, "all")
    close(y, np.column_stack([VALUES, -VALUES, 0 * K]), 0)
    assert step(y) == (0.25, None)


@pytest.mark.parametrize("top", [[], ["1659 1692"], ["Year Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"]])
def test_years_by_months_are_one_series(tmp_path, top):
    table = [" ".join(map(str, [1659 + n, *VALUES[12 * n : 12 * n + 12]])) for n in range(34)]
    y = read(tmp_path, lines(top, table)).dropna()
    assert (y.to_numpy() == VALUES).all() and step(y) == (1 / 12, "year") and y.index[13].year == 1660
    model = jkoop.fit(y, delays=12, rank=2, estimator=jkoop.Regression())
    assert str(model.forecast(y, 1).index[0].date()) == "1692-05-01"


@pytest.mark.parametrize(
    ("first", "form"), [("1960", "%m/%d/%y"), ("1985", "%d-%b-%y"), ("1960", "%d.%m.%y")]
)
def test_two_digit_years_keep_the_files_order(tmp_path, first, form):
    months = pd.date_range(first, periods=400, freq="MS") + pd.Timedelta(days=12)
    y = read(tmp_path, lines("date,y", rows(f"{{:{form}}},{{}}", months, VALUES)))
    assert (y.index == months).all() and (y.to_numpy() == VALUES).all()


def test_unrelated_entries_never_matter(tmp_path):
    others = {
        "S": scipy.sparse.csc_array((10**5, 10**5)),
        "note": "text",
        "cells": np.array([1, "a"], object),
    }
    scipy.io.savemat(
        tmp_path / "a.mat", {"y": VALUES, "x_function_workspace__": np.zeros(900, np.uint8)} | others
    )
    (tmp_path / "a.mat").write_bytes((tmp_path / "a.mat").read_bytes().replace(b"x_function", b"__function"))
    scipy.io.savemat(tmp_path / "b.mat", {"scope": {"y": VALUES, "fs": 1.0, "name": "A"}})
    np.savez(tmp_path / "a.npz", y=VALUES, settings=np.array({"gain": 2}, object))
    for name in ("a.mat", "b.mat", "a.npz"):
        close(jkoop.read(tmp_path / name), VALUES, 0)


def test_parquet_indexes(tmp_path):
    frame, path = pd.DataFrame({"y": VALUES}), tmp_path / "a.parquet"
    for table, wanted in [
        (frame.set_axis(pd.RangeIndex(0, 2000, 5, name="time")), (5, None)),
        (
            frame.set_axis(pd.MultiIndex.from_arrays([["a"] * 400, TIMES], names=["site", "when"])),
            (1, "hour"),
        ),
        (frame.set_axis(np.sort(np.random.default_rng(0).permutation(900)[:400])), (1, None)),
    ]:
        table.to_parquet(path)
        y = jkoop.read(path)
        assert (y.to_numpy() == VALUES).all() and step(y) == wanted
    assert y.index.name is None


@pytest.mark.parametrize("form", ["[h]:mm:ss", "h:mm:ss"])
def test_elapsed_times_in_a_spreadsheet(tmp_path, form):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["elapsed", "y"])
    for k, value in enumerate(VALUES):
        book.active.append([k / 96, value])
        book.active.cell(k + 2, 1).number_format = form
    book.save(tmp_path / "a.xlsx")
    assert step(jkoop.read(tmp_path / "a.xlsx")) == (15, "minute")


def forecast_index(index, steps):
    y = pd.Series(np.cos(0.3 * np.arange(len(index))), index)
    return jkoop.fit(y, delays=10, rank=2).forecast(y, steps).index


def test_local_times_through_daylight_saving():
    clock = pd.date_range("2021-03-01", periods=400, freq="3h")
    assert step(pd.Series(VALUES, clock.tz_localize("Europe/Berlin"))) == (3, "hour")
    days = pd.date_range("2021-02-01 02:30", periods=50, tz="Europe/Berlin")
    assert [time.hour for time in forecast_index(days, 7)] == [2] * 5 + [3, 2]


def test_arrow_dates_and_labels_past_292_years():
    assert step(pd.Series(VALUES, TIMES.astype("timestamp[us][pyarrow]"))) == (1, "hour")
    weeks = pd.date_range("1700-01-01", periods=16_000, freq="7D", unit="ns")
    assert forecast_index(weeks, 15_000)[-1].date() == datetime.date(1700, 1, 1) + datetime.timedelta(
        7 * 30_999
    )


FIELD = np.cos(0.4 * K[:60, None, None] - noise((3, 5)))


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_gives_series_and_fields(tmp_path, engine):
    pytest.importorskip(engine)
    variables = {
        "sst": (("lat", "time", "lon"), FIELD.swapaxes(0, 1)),
        "index": ("time", VALUES[:60], {"units": "K"}),
    }
    xarray.Dataset(variables, {"time": TIMES[:60], "lat": [1.0, 2, 3]}).to_netcdf(
        tmp_path / "a.nc", engine=engine
    )
    field, series = (jkoop.read(tmp_path / "a.nc", name) for name in ("SST", "index"))
    close(field, FIELD, 0)
    assert step(field) == step(series) == (1, "hour") and series.attrs["units"] == {"index": "K"}
    with pytest.raises(ValueError, match=r"sst \(3, 60, 5\).*--column"):
        jkoop.read(tmp_path / "a.nc")


def test_a_climate_models_calendar(tmp_path):
    pytest.importorskip("cftime")
    for freq, wanted in [("MS", (1 / 12, "year")), ("D", (1, "day"))]:
        times = xarray.date_range("0001", periods=63, freq=freq, calendar="360_day", use_cftime=True)
        xarray.DataArray(FIELD, {"time": times[:60]}, ["time", "y", "x"], "u").to_netcdf(tmp_path / "a.nc")
        y = jkoop.read(tmp_path / "a.nc")
        assert step(y) == wanted
        assert list(jkoop.fit(y, delays=4, rank=2).forecast(y, 3).time.values) == list(times[60:])


def test_hdf5_and_matlab_73(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["run/volts"], file["run"].attrs["sample_rate"], file["label"] = VALUES, 50.0, "text"
    y = jkoop.read(tmp_path / "a.h5")
    assert (y.to_numpy() == VALUES).all() and step(y) == (0.02, None) and y.name == "volts"
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:  # MATLAB writes its axes reversed
        file["u"], file["t"], file["#refs#/a"] = np.moveaxis(FIELD, 0, -1).T, K[:60, None] / 8, np.zeros(9000)
    with open(tmp_path / "a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    y = jkoop.read(tmp_path / "a.mat")
    close(y, FIELD, 0)
    assert step(y) == (0.125, None)


def test_damaged_oversized_and_unreadable_files_are_refused(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("y", (10**13,), float, chunks=(1000,))
    with pytest.raises(jkoop.TooLargeError, match="GB"):
        jkoop.read(tmp_path / "huge.h5")
    for name, content in [("a.h5", (tmp_path / "huge.h5").read_bytes()[:300]), ("a.nc", b"CDF\x01\0\0")]:
        with pytest.raises(ValueError, match="cannot be read"):
            read(tmp_path, content, name=name)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match=r"needs h5py.*\[fields\]"):
        jkoop.read(tmp_path / "huge.h5")


@pytest.mark.parametrize("delimiter", [",", ";", "   "])
@pytest.mark.parametrize("middle", ["{}", "NA", "{}\n", "{}\n# a pause", "1.2x"])
def test_long_files_read_as_short_ones_do(tmp_path, delimiter, middle):
    times, values = pd.date_range("2020", periods=9000, freq="min"), np.round(noise(9000), 6)
    cells = [middle.format(value) if k == 4000 else value for k, value in enumerate(values)]
    content = lines(
        "A title", f"time{delimiter}y", rows(f"{{:%Y-%m-%dT%H:%M}}{delimiter}{{}}", times, cells), "end"
    )
    content = content.replace(".", ",") if delimiter == ";" else content
    if middle == "1.2x":
        with pytest.raises(ValueError, match="Line 4003"):
            read(tmp_path, content)
        return
    y = read(tmp_path, content)
    values[4000] = np.nan if middle == "NA" else values[4000]
    assert (y.index == times).all()
    np.testing.assert_array_equal(y, values)


WAVE = np.round(np.cos(0.5 * K[:60]) + 2, 3)
ADVISED = {
    "--column": (lines("a,b", rows("{},{}", WAVE, -WAVE)), ["--column", "1"]),
    "--column all": (lines("a,b", rows("{},{}", WAVE, -WAVE)), ["--column", "all"]),
    "--dayfirst": (
        lines("date,y", rows("0{}/02/2020 {:02}:00,{}", 1 + K[:60] // 24, K[:60] % 24, WAVE)),
        ["--dayfirst"],
    ),
    "--decimal": (lines("t\ty", rows("{}\t{:.3f}", K[:60], WAVE)).replace(".", ","), ["--decimal", ","]),
    "--missing='MM'": (lines("t y", rows("{} {}", K[:60], ["MM", *WAVE[1:]])), ["--missing=MM"]),
    "--missing=inf": (lines("t,y", rows("{},{}", K[:60], [*WAVE[:-1], "inf"])), ["--missing=inf"]),
    "--resample": (lines("t,y", rows("{},{}", [*K[:60], 59], [*WAVE, WAVE[-1]])), ["--resample"]),
    "--time none": (lines("time,y", rows("week {},{}", K[:60], WAVE)), ["--time", "none", "--dt", "1"]),
    "--encoding": (lines("°C", map(str, WAVE)).encode("cp1252"), ["--encoding", "cp1252"]),
}


@pytest.mark.parametrize("advice", ADVISED)
def test_the_flag_that_a_message_advises_works(tmp_path, capsys, monkeypatch, advice):
    monkeypatch.setattr("jkoop._cli.main._start_quickly", lambda: None)
    (content, flags), path = ADVISED[advice], tmp_path / "a.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    command = ["analyze", str(path), "--delays", "12", "--rank", "3", "--json"]
    assert main(command) == 2 and re.search(re.escape(advice), capsys.readouterr().err)
    assert main([*command, *flags]) == 0
    close(max(mode["frequency"] for mode in json.loads(capsys.readouterr().out)["modes"]), 0.25 / np.pi, 1e-3)


def test_the_command_analyses_and_forecasts_a_field(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jkoop._cli.main._start_quickly", lambda: None)
    np.savez(tmp_path / "a.npz", u=FIELD[:50], dt=0.5, x=np.arange(5))
    flags = [
        "--json",
        "--forecast",
        str(tmp_path / "f.csv"),
        "--steps",
        "10",
        "--plot",
        str(tmp_path / "f.png"),
    ]
    assert main(["analyze", str(tmp_path / "a.npz"), *flags]) == 0
    close(json.loads(capsys.readouterr().out)["modes"][0]["frequency"], 0.4 / np.pi, 1e-9)
    close(pd.read_csv(tmp_path / "f.csv", index_col=0), FIELD[50:].reshape(10, -1), 1e-7)
