"""Headers, times and rows that can be misread: each gives the right record, or a message."""

import netCDF4
import numpy as np
import pandas as pd
import pytest

import jkoop

from ..support import close
from .test_instruments import K, lines, rows
from .test_read import TIMES, VALUES, read, step

RATES = {
    "Sample rate: 44,100 Hz": (1 / 44100, "second"),
    "Sample rate: 44'100 Hz": (1 / 44100, "second"),
    "Sample rate: 48 000 Hz": (1 / 48000, "second"),
    "Sample rate: 1,000,000 S/s": (1e-6, "second"),
    "Sample rate: 2,5 kHz": (4e-4, "second"),
    "Sample rate: 100 mHz": (10, "second"),
    "Sample rate: 100 MHz": (1e-8, "second"),
    "Sample rate (kHz): 2": (5e-4, "second"),
    "Sample rate: 10 samples/min": (0.1, "minute"),
    "Sample rate: 4 samples per day": (0.25, "day"),
    "Sample interval: 1/256 s": (1 / 256, "second"),
    "Sample interval: 1,500 ms": (1500, "millisecond"),
}


@pytest.mark.parametrize("setting", RATES)
@pytest.mark.parametrize("form", ["# {}", "{}"])
@pytest.mark.parametrize("row", ["{}", "{0},{0}", "{0}\t{0}", "{0} {0}"])
def test_numbers_in_a_header_follow_the_cells_rules(tmp_path, setting, form, row):
    y = read(tmp_path, lines(form.format(setting), rows(row, VALUES)), 1)
    assert (y.to_numpy() == VALUES).all() and step(y) == RATES[setting]


def test_a_header_takes_the_cells_decimal_mark(tmp_path):
    body = [f"{value:.2f}".replace(".", ",") for value in VALUES]
    assert step(read(tmp_path, lines("# fs = 44.100 Hz", "y", body)))[0] == 1 / 44100
    assert step(read(tmp_path, lines("# fs = 44,100 Hz", "y", body)))[0] == 1 / 44.1


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("fs: 44,100 Hz", "--decimal"),
        ("fs: 5 mhz", "ambiguous"),
        ("fs: 9 rpm", "not known"),
        ("dt\t1\t2", "several"),
    ],
)
def test_an_unclear_rate_is_refused_only_where_it_is_needed(tmp_path, setting, message):
    content = lines(f"# {setting}", "a\tb", rows("{0}\t{0}", K * K % 17))
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, "b")
    assert step(read(tmp_path, content, "b", time="none")) == (1, None)
    assert step(read(tmp_path, lines(f"# {setting}", "time\ty", rows("{}\t{}", 2 * K, K % 7))))[0] == 2


def stamps(form, freq, start="2020-01-01", count=400):
    return list(pd.date_range(start, periods=count, freq=freq).strftime(form))


HOURS = pd.date_range("2020-01-01", periods=400, freq="h")
TO_24 = [f"{time:%Y-%m-%d} {time.hour + 1:02}:00" for time in HOURS]
SPELLED = {
    "hhmm": ("time", stamps("%H%M", "10min"), (10, "minute")),
    "hhmm for an hour": ("time", stamps("%H%M", "10min", count=7), (10, "minute")),
    "hhmm by the hour": ("time", stamps("%H%M", "h", count=20), (1, "hour")),
    "hhmm with no zeros": ("time", [int(text) for text in stamps("%H%M", "10min")], (10, "minute")),
    "hhmmss": ("time", stamps("%H%M%S", "s", "2020-01-01 12:00"), (1, "second")),
    "a date and hhmm": ("date,time", stamps("%Y-%m-%d,%H%M", "30min"), (30, "minute")),
    "numbers": ("time", 10 * K, (10, None)),
    "numbers with a gap": ("time (s)", [0, 10, 20, 30, 40, 50, 100, 110], (10, "second")),
    "mm:ss": ("time (mm:ss)", stamps("%M:%S", "15s"), (15, "second")),
    "mm:ss.f": ("time", [text[:-5] for text in stamps("%M:%S.%f", "500ms")], (0.5, "second")),
    "hh:mm": ("time", stamps("%H:%M", "15min"), (15, "minute")),
    "elapsed hh:mm": ("time (hh:mm)", [f"{k}:00" for k in K], (1, "hour")),
    "24:00": ("time", TO_24, (1, "hour")),
    "24:00 apart": ("date,time", [text.replace(" ", ",") for text in TO_24], (1, "hour")),
    "yyyy.mm": ("Date", stamps("%Y.%m", "MS"), (1 / 12, "year")),
    "yyyy.q": ("Date", [f"{1900 + k // 4}.{k % 4 + 1}" for k in K], (0.25, "year")),
    "decimal years": ("Date", 2000 + K / 100, (0.01, None)),
    "yy-mm-dd": ("date", stamps("%y-%m-%d", "D", "2021-03-01"), (1, "day")),
    "dd-mm-yy": ("date", stamps("%d-%m-%y", "D", "2021-03-01", 28), (1, "day")),
}


@pytest.mark.parametrize(("name", "times", "wanted"), SPELLED.values(), ids=SPELLED)
def test_times_are_read_as_they_are_meant(tmp_path, name, times, wanted):
    y = read(tmp_path, lines(f"{name},y", rows("{},{}", times, VALUES[: len(times)])))
    assert (y.to_numpy() == VALUES[: len(times)]).all() and step(y) == wanted


@pytest.mark.parametrize(
    "times",
    [stamps("%y-%m-%d", "D", "2021-03-01", 28), stamps("%M:%S", "5s"), [0, 10, 20, 30, 40, 50, 100, 110]],
)
def test_times_with_two_meanings_get_a_message(tmp_path, times):
    content = lines("time,y", rows("{},{}", times, VALUES[: len(times)]))
    with pytest.raises(ValueError, match="ambiguous.*--time none"):
        read(tmp_path, content)
    assert len(read(tmp_path, content, "y", time="none")) == len(times)


@pytest.mark.parametrize("label", ["Total", "sum:", "Mean"])
@pytest.mark.parametrize(
    ("header", "row", "last"), [("site,y", "s{},{}", "{},63"), ("a,b,y", "{0},{0},{1}", "{},7,63")]
)
def test_a_row_of_totals_is_no_sample(tmp_path, label, header, row, last):
    y = read(tmp_path, lines(header, rows(row, K * K % 17, VALUES), last.format(label)), "y")
    close(y, VALUES, 0)


@pytest.mark.parametrize("repeats", [1, 100])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\n\n"])
def test_a_blank_line_in_one_column_is_a_gap(tmp_path, repeats, end):
    values = np.tile(VALUES, repeats)
    values[[5, 200, 201, len(values) // 2]] = np.nan
    content = end.join(["y", "", *("" if np.isnan(value) else str(value) for value in values), "", ""])
    np.testing.assert_array_equal(read(tmp_path, content), values)


def test_a_first_row_that_the_times_continue_is_kept(tmp_path):
    close(read(tmp_path, lines(rows("{:g},{:g}", K / 10, np.cos(K)))), np.cos(K), 1e-5)


PACKED = {
    "unsigned": ("i2", [40_000 - 65_536, 100, -2], dict(_Unsigned="true", valid_range=np.int16([0, -6]))),
    "unsigned bytes": ("i1", [-100, 3, -1], dict(_Unsigned="true", valid_range=np.int8([1, -2]))),
    "a range in floats": ("i2", [1000, 4000, 9000], dict(valid_range=np.float32([500, 5000]))),
    "a least value": ("i2", [1000, 4000, 3], dict(valid_min=np.float32(500))),
    "unwritten": ("i2", [1000, 4000, -32767], {}),
    "unwritten, unsigned": ("u2", [1000, 4000, 65535], {}),
}


@pytest.mark.parametrize(("dtype", "stored", "attributes"), PACKED.values(), ids=PACKED)
def test_packed_netcdf_is_read_as_its_own_library_reads_it(tmp_path, dtype, stored, attributes):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 30)
        variable = file.createVariable("y", dtype, "time")
        variable[:] = np.resize(stored, 30)
        variable.setncatts(attributes | dict(scale_factor=0.01, add_offset=5.0))
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        wanted = file["y"][:].filled(np.nan)
    assert np.isnan(wanted).sum() == 10
    close(jkoop.read(tmp_path / "a.nc"), wanted, 1e-6)


def labview(x_columns, steps=(0.001, 0.001), segments=1, restart=False, pause=0):
    def row(name, first, second):
        return "\t".join(map(str, [name, first, *[""] * (x_columns == "Multi"), second, ""]))

    text = [
        "LabVIEW Measurement\t",
        "Separator\tTab",
        f"X_Columns\t{x_columns}",
        "***End_of_Header***\t",
        "\t",
    ]
    for part in np.split(K, segments):
        starts = [(part[0] + pause * (part[0] > 0)) * dx for dx in steps]
        clocks = [f"{TIMES[0] + pd.Timedelta(seconds=start):%H:%M:%S.%f}" for start in starts]
        starts = [0, 0] if restart else starts
        text += ["Channels\t2\t\t", row("Samples", len(part), len(part)), row("Date", *["2021/03/10"] * 2)]
        text += [row("Time", *clocks), row("Y_Unit_Label", "V", "A"), row("X_Dimension", "Time", "Time")]
        text += [row("X0", *(f"{x:.16E}" for x in starts)), row("Delta_X", *(f"{dx:.6f}" for dx in steps))]
        text += [
            "***End_of_Header***\t\t\t",
            "X_Value\ta\t" + "X_Value\t" * (x_columns == "Multi") + "b\tComment",
        ]
        for n, k in enumerate(part):
            first, second = (f"{start + n * dx:.6f}" for start, dx in zip(starts, steps, strict=True))
            cells = [first * (x_columns != "No"), VALUES[k], *[second] * (x_columns == "Multi"), -VALUES[k]]
            text.append("\t".join(map(str, cells)))
        text.append("\t")
    return lines(text)


@pytest.mark.parametrize("x_columns", ["No", "One", "Multi"])
@pytest.mark.parametrize(("segments", "restart"), [(1, False), (4, False), (4, True)])
@pytest.mark.parametrize("mark", ".,")
def test_labview_channels_and_segments(tmp_path, x_columns, segments, restart, mark):
    y = read(tmp_path, labview(x_columns, segments=segments, restart=restart).replace(".", mark), "all")
    close(y, np.c_[VALUES, -VALUES], 0)
    close(y.index, K / 1000, 1e-12)
    assert step(y) == (0.001, "second") and y.attrs["units"] == {"a": "V", "b": "A"}


@pytest.mark.parametrize("restart", [False, True])
def test_a_pause_between_labview_segments_is_a_gap(tmp_path, restart):
    y = read(tmp_path, labview("No", segments=2, restart=restart, pause=50), "a")
    close(y.index, (K + 50 * (K >= 200)) / 1000, 1e-12)


@pytest.mark.parametrize("x_columns", ["No", "Multi"])
def test_each_labview_channel_has_its_own_step(tmp_path, x_columns):
    content = labview(x_columns, (0.001, 0.004))
    assert [step(read(tmp_path, content, name))[0] for name in "ab"] == [0.001, 0.004]
    with pytest.raises(ValueError, match="different steps.*--column"):
        read(tmp_path, content, "all")


def test_a_setting_under_a_title_counts_and_a_spoilt_first_sample_is_reported(tmp_path):
    assert step(read(tmp_path, lines("Run 7", "# fs = 50 Hz", "volts", map(str, VALUES)))) == (0.02, "second")
    with pytest.raises(ValueError, match="Line 2.*#DIV/0!"):
        read(tmp_path, lines("volts", "#DIV/0!", map(str, VALUES)))
