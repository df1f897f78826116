import io
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy.io import wavfile

import jkoop
from jkoop._data.record import Record

from ..support import close, noise

VALUES = np.round(10 * noise(400), 3)
TIMES = pd.date_range("2021-03-10", periods=400, freq="h")


def text(dates="%Y-%m-%d %H:%M", header="time,Höhe", delimiter=","):
    rows = [f"{time:{dates}}{delimiter}{value}" for time, value in zip(TIMES, VALUES, strict=True)]
    return "\n".join([header] * bool(header) + rows) + "\n"


def read(tmp_path, content, *column, name="data.csv", **options):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return jkoop.read(tmp_path / name, *column, **options)


def step(y):
    dt, unit = Record.of(y).time_step(None)
    return pytest.approx(float(dt), 1e-9), unit


SPELLINGS = {
    "clean": text(),
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16": text().encode("utf-16"),
    "utf-16 without a mark": text().encode("utf-16-le"),
    "crlf": text().replace("\n", "\r\n"),
    "blank lines": "\n" + text().replace("\n", "\n\n"),
    "stray spaces": text(header=" time , Höhe ", delimiter=" ,  "),
    "another case": text(header="TIME,HÖHE"),
    "title and comments": "Station 12, 2021\n# exported\n" + text() + "# end\n",
    "a row of units": text(header="time,Höhe\n-,m"),
    "decimal commas": text(header="time;Höhe", delimiter=";").replace(".", ","),
    "tabs": text(header="time\tHöhe", delimiter="\t"),
    "white space": text("%Y-%m-%dT%H:%M:%S", "time  Höhe", "   "),
    "quoted": '"' + text(header='time","Höhe', delimiter='","').replace("\n", '"\n"')[:-1],
    "day first": text("%d/%m/%Y %H:%M"),
    "month first": text("%m/%d/%Y %I:%M %p"),
    "dotted": text("%d.%m.%Y %H:%M"),
    "month names": text("%d %b %Y %H:%M"),
    "date and time apart": text("%Y/%m/%d,%H:%M", "Date,Time,Höhe"),
    "calendar columns": text("%Y,%m,%d,%H", "year,month,day,hour,Höhe"),
    "newest first": "\n".join(["time,Höhe", *text(header="").splitlines()[::-1]]),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
@pytest.mark.parametrize("column", [None, "höhe"])
def test_every_spelling_reads_as_the_clean_file(tmp_path, content, column):
    y = read(tmp_path, content, column)
    assert (y.to_numpy() == VALUES).all() and (y.index == TIMES).all()


def test_no_header_loses_no_row(tmp_path):
    assert (read(tmp_path, text(header="")).to_numpy() == VALUES).all()
    assert (read(tmp_path, "\n".join(map(str, VALUES))).to_numpy() == VALUES).all()


@pytest.mark.parametrize("ending", ["xlsx", "parquet"])
def test_tables(tmp_path, ending):
    pytest.importorskip("openpyxl" if ending == "xlsx" else "pyarrow")
    table, path = pd.DataFrame({"when": TIMES, "a": VALUES, "b": -VALUES}), tmp_path / f"data.{ending}"
    table.to_excel(path, index=False) if ending == "xlsx" else table.set_index("when").to_parquet(path)
    y = jkoop.read(path, ["B", "a"])
    close(y, np.stack([-VALUES, VALUES], 1), 1e-15)
    assert step(y) == (1, "hour")


def test_arrays(tmp_path):
    pair = np.stack([VALUES, 1j * VALUES], 1)
    np.save(tmp_path / "a.npy", pair)
    close(jkoop.read(tmp_path / "a.npy"), pair, 0)
    np.savez(tmp_path / "a.npz", t=0.25 * np.arange(400), y=VALUES)
    scipy.io.savemat(tmp_path / "a.mat", {"y": VALUES, "fs": 4})
    for name in ("a.npz", "a.mat"):
        y = jkoop.read(tmp_path / name)
        assert (y.to_numpy() == VALUES).all() and step(y) == (0.25, None)
    wavfile.write(tmp_path / "a.wav", 8000, (VALUES / 64 * 2**15).astype(np.int16))
    y = jkoop.read(tmp_path / "a.wav")
    close(y, VALUES / 64, 1e-4)
    assert step(y) == (1 / 8000, "second")


def test_ambiguity_names_the_flag_that_settles_it(tmp_path):
    dates = "date,y\n" + "".join(f"0{day}/02/2020,{day}.5\n" for day in range(1, 9))
    with pytest.raises(ValueError, match="01/02/2020.*--dayfirst"):
        read(tmp_path, dates)
    assert step(read(tmp_path, dates, dayfirst=True)) == (1, "day")
    assert step(read(tmp_path, dates, dayfirst=False)) == (1 / 12, "year")
    with pytest.raises(ValueError, match=r"1 \(a\), 2 \(b\).*--column"):
        read(tmp_path, "a,b\n1,5\n4,2\n2,7\n")
    with pytest.raises(ValueError, match="--decimal"):
        read(tmp_path, "t\ty\n1\t1,234\n2\t5,678\n3\t2,345\n")


def test_fill_values_are_never_data_in_silence(tmp_path):
    content = text().replace(f",{VALUES[5]}\n", ",-999.99\n")
    with pytest.warns(jkoop.JkoopWarning, match="-999.99.*fill value"):
        assert np.flatnonzero(read(tmp_path, content).isna()) == [5]
    assert read(tmp_path, content, missing=[]).iloc[5] == -999.99
    assert np.isnan(read(tmp_path, content, missing=-999.99).iloc[5])


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("a.csv", "", "no data"),
        ("a.csv", "some words\nand more\n", "no rows of numbers"),
        ("a.csv", text().replace(f",{VALUES[5]}\n", ",1.2x\n"), "Line 7.*1.2x"),
        ("a.csv", "t,y\n#REF!,1.5\n1,2.5\n2,1.5\n3,4.5\n4,0.5\n", "Line 2.*#REF!"),
        ("a.csv", "t,y\n0,1.5\n1,2.5\n2,1.5\n3,4.5\n4,#REF!\n", "Line 6.*#REF!"),
        ("a.csv", "t,y\n0,1.5\n,2.5\n2,1.5\n3,4.5\n4,0.5\n", "line 3 of the file.*no time"),
        ("a.csv", b"\x89PNG\0\1\2\3" * 9, "not text"),
        ("a.xlsx", "not a spreadsheet", "cannot be read"),
        ("a.wav", "RIFF", "cannot be read"),
    ],
    ids=lambda value: str(value)[:14],
)
def test_bad_files_name_the_cause(tmp_path, name, content, message):
    if name.endswith("xlsx"):
        pytest.importorskip("openpyxl")
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, name=name)


def test_a_repeated_time_is_passed_on_in_the_files_order(tmp_path):
    y = read(tmp_path, text().replace("10 05:00", "10 04:00"))
    assert y.index[4] == y.index[5] and y.tolist() == list(VALUES)


def test_a_declared_size_is_checked_before_anything_is_allocated(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**13,)})
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("y.npy", header.getvalue())
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    for name in ("a.npy", "a.npz"):
        with pytest.raises(jkoop.TooLargeError, match="GB"):
            jkoop.read(tmp_path / name)


def test_pickles_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, {}], object))
    with pytest.raises(ValueError, match="pickle"):
        jkoop.read(tmp_path / "a.npy")
