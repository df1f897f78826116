"""Conventions and layouts that a reader can get wrong in silence."""

import h5py
import netCDF4
import numpy as np
import pandas as pd
import polars
import pytest
import scipy.io
import xarray

import jkoop
from jkoop._data.record import Record

from ..support import close
from .test_instruments import K, lines, rows
from .test_read import TIMES, VALUES, read, step, text

GAPPY = np.where(K % 100 == 7, np.nan, VALUES)


def test_a_first_row_of_zero_and_one_is_data_under_a_header(tmp_path):
    body = rows("{:g},{:g}", K / 10, np.cos(K))
    for top in (["time,x"], ["A title", "time,x"]):
        close(read(tmp_path, lines(top, body)), np.cos(K), 1e-5)
    pd.DataFrame(np.c_[K / 10, VALUES]).to_csv(tmp_path / "a.csv", index=False)
    close(jkoop.read(tmp_path / "a.csv"), VALUES, 0)


@pytest.mark.parametrize("clock", ["fs", "t"])
def test_each_group_has_its_own_step(tmp_path, clock):
    groups = {
        name: {"x": VALUES, clock: fs if clock == "fs" else K / fs}
        for name, fs in (("acc", 1e3), ("temp", 1.0))
    }
    groups["bare"] = {"x": VALUES}
    scipy.io.savemat(tmp_path / "a.mat", groups)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(
            {f"{name}/{key}": value for name, group in groups.items() for key, value in group.items()}
        )
    for name, mark in (("a.mat", "."), ("a.h5", "/")):
        for group, dt in (("acc", 1e-3), ("temp", 1)):
            y = jkoop.read(tmp_path / name, f"{group}{mark}x")
            assert step(y) == (dt, None) and y.index.name
        for unclear in ([f"acc{mark}x", f"temp{mark}x"], f"bare{mark}x"):
            with pytest.raises(ValueError, match="different steps"):
                jkoop.read(tmp_path / name, unclear)


def test_a_group_of_settings_gives_the_step(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"run": {"x": VALUES}, "settings": {"fs": 4.0}})
    assert step(jkoop.read(tmp_path / "a.mat")) == (0.25, None)


def netcdf(path, kind="NETCDF4", units="hours since 2021-03-10", dtype="f4", values=VALUES, **attributes):
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.createDimension("obs", 400)
        time, y = file.createVariable("time", "f8", "obs"), file.createVariable("y", dtype, "obs")
        time.units, time[:], y[:] = units, K / 2, values
        y.setncatts(attributes)
    return path


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_conventions(tmp_path, kind):
    path, packed = tmp_path / "a.nc", np.nan_to_num(np.round(100 * GAPPY), nan=9000)
    for settings in [
        dict(values=np.ma.masked_invalid(GAPPY)),
        dict(values=np.nan_to_num(GAPPY, nan=77), valid_range=np.float32([-50, 50])),
        dict(values=np.nan_to_num(GAPPY, nan=-77), valid_min=np.float32(-50)),
        dict(values=packed, dtype="i2", scale_factor=0.01, valid_range=np.int16([-5000, 5000])),
        dict(values=packed, dtype="i2", scale_factor=0.01, valid_range=np.float32([-50, 50])),
    ]:
        close(jkoop.read(netcdf(path, kind, **settings)), GAPPY, 3e-4)
    assert step(jkoop.read(path)) == (30, "minute")
    assert step(jkoop.read(netcdf(path, kind, "s"))) == (0.5, "second")
    assert step(jkoop.read(netcdf(path, kind, "weeks since 2020-01-01")))[0] == 0.5


def test_hdf5_conventions_and_compound_tables(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["y"] = np.nan_to_num(np.round(100 * (GAPPY - 5)), nan=-9999).astype("i2")
        file["y"].attrs.update(_FillValue=np.int16([-9999]), scale_factor=0.01, add_offset=5.0)
    close(jkoop.read(tmp_path / "a.h5"), GAPPY, 3e-4)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["log"] = np.rec.fromarrays([K / 4, VALUES, [b"ok"] * 400], names="time,level,flag")
    y = jkoop.read(tmp_path / "a.h5")
    assert (y.to_numpy() == VALUES).all() and step(y) == (0.25, None) and y.name == "level"


def test_objects_in_memory(tmp_path):
    wave = xarray.DataArray(np.cos(0.3 * K), {"time": TIMES[0] + 6 * (TIMES - TIMES[0])}, "time")
    model = jkoop.fit(wave.values, wave.time[1] - wave.time[0], delays=9, rank=2)
    assert (model.dt, model.time_unit) == (6, "hour")
    assert step(xarray.DataArray(VALUES, {"time": ("obs", TIMES)}, "obs")) == (1, "hour")
    table = polars.DataFrame({"date": np.datetime64("2020-01-01") + 2 * K, "y": VALUES})
    assert step(table) == (2, "day") and Record.of(table).channels == 1
    with netCDF4.Dataset(netcdf(tmp_path / "a.nc", values=np.ma.masked_invalid(GAPPY))) as file:
        close(Record.of(file["y"]).values[:, 0], GAPPY, 1e-7)


def test_refusals_name_the_cause(tmp_path):
    with pytest.raises(ValueError, match="CDF-5.*nccopy"):
        jkoop.read(netcdf(tmp_path / "a.nc", "NETCDF3_64BIT_DATA"))
    xarray.Dataset({"y": ("time", VALUES)}).to_netcdf(tmp_path / "b.nc", group="buoy", engine="h5netcdf")
    with pytest.raises(ValueError, match=r"groups \['buoy'\].*group="):
        jkoop.read(tmp_path / "b.nc")
    with pytest.raises(ValueError, match="Line 7 .* NUL"):
        read(tmp_path, text().replace(f",{VALUES[5]}\n", f",{VALUES[5]},\0\n"))
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["TT"] = np.uint32([[0xDD000000, 2, 1, 1, 1, 1]])
        file["TT"].attrs.update(MATLAB_class=np.bytes_("timetable"), MATLAB_object_decode=np.int32(3))
    with open(tmp_path / "a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    with pytest.raises(ValueError, match="TT is a MATLAB timetable"):
        jkoop.read(tmp_path / "a.mat")


def test_a_column_that_rows_omit(data):
    y = jkoop.read(data / "hammer.lvm", "all")
    assert list(y) == ["F", "m_1", "m_2"] and step(y)[0] == 0.000977
    close(y, np.loadtxt(data / "hammer.lvm", skiprows=22), 0)


def test_fixed_widths_that_run_together_are_refused_with_a_remedy(tmp_path):
    days = pd.date_range("1973-01-02", periods=400)
    fields = (days.year % 100, days.month, days.day, 41685.0 + K, VALUES / 10, -VALUES / 10)
    with pytest.raises(ValueError, match="fields.*read_fwf"):
        read(tmp_path, lines(rows("{:2}{:2}{:2} {:8.2f} I {:9.6f}{:9.6f}", *fields)), [6, 7], time=4)


@pytest.mark.parametrize("form", ["%d.%m.%y", '"%b %d, %y"', "%d%b%y"])
@pytest.mark.parametrize("year", [1937, 1975, 2034])
def test_two_digit_years_end_by_2036(tmp_path, form, year):
    days = pd.date_range(f"{year}-01-13", periods=400)
    assert (read(tmp_path, lines("date,y", rows(f"{{:{form}}},{{}}", days, VALUES))).index == days).all()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-be", "utf-32"])
def test_names_in_any_script(tmp_path, encoding):
    y = read(tmp_path, text(header="time,δ¹⁸O").encode(encoding))
    assert y.name == "δ¹⁸O" and (y.to_numpy() == VALUES).all()


@pytest.mark.parametrize(
    ("name", "end", "encoding"),
    [("Температура", "1", "cp1251"), ("Höhe", "1", "cp1252"), ("y", "–", "cp1252")],
)
def test_a_legacy_code_page_is_asked_for_and_never_guessed(tmp_path, name, end, encoding):
    content = lines(f"t,{name}", rows("{},{}", range(30_000), np.resize(VALUES, 30_000)), f"30000,{end}")
    with pytest.raises(ValueError, match="--encoding"):
        read(tmp_path, content.encode(encoding))
    y = read(tmp_path, content.encode(encoding), encoding=encoding)
    assert y.name == name and len(y) == 30_001 and np.isnan(y.iloc[-1]) == (end == "–")
