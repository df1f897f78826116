import argparse
from typing import Any

from .. import __version__

ESTIMATORS = ("derivative", "shift", "regression", "instrumental", "antisymmetric", "non-growing")


def _numbers(text: str) -> list[int]:
    """Such as 10, or 10,20,40, or 10:50:10 with both ends included."""
    try:
        if ":" not in text:
            return [int(part) for part in text.split(",")]
        first, last, step = (*map(int, text.split(":")), 1)[:3]
        values = range(first, last + 1, step)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not such as 10,20,40 or 10:50:10") from None
    if len(values) > 100_000:
        raise argparse.ArgumentTypeError(f"{text!r} has {len(values):,} values; use a longer step")
    return list(values)


def _add_common(command: Any) -> None:
    command.add_argument(
        "file", help="CSV, TSV or other text, Excel, Parquet, .npy, .npz, .mat, WAV, NetCDF or HDF5"
    )
    command.add_argument(
        "--column",
        action="append",
        metavar="NAME_OR_NUMBER",
        help="counting from 1, or 'all'; repeat for more channels",
    )
    command.add_argument(
        "--dt", type=float, metavar="STEP", help="the step between samples, if not the file's own"
    )
    command.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    command.add_argument("--plot", metavar="FILE", help="write a figure")
    command.add_argument("--save", metavar="FILE", help="write the model, for jkoop.load")

    group = command.add_argument_group("fitting")
    group.add_argument(
        "--estimator", choices=ESTIMATORS, help="by default the derivative, where it is accurate"
    )
    group.add_argument("--center", action="store_true", help="remove each channel's mean")
    group.add_argument("--detrend", action="store_true", help="remove each channel's straight line")
    group.add_argument("--scale", action="store_true", help="give the channels equal weight")

    group = command.add_argument_group("reading")
    group.add_argument(
        "--time",
        action="append",
        metavar="NAME_OR_NUMBER",
        help="the time column, or 'none'; repeat if it is split",
    )
    group.add_argument("--dayfirst", action="store_const", const=True, help="01/02/2020 is in February")
    group.add_argument(
        "--monthfirst", action="store_const", const=False, dest="dayfirst", help="01/02/2020 is in January"
    )
    group.add_argument("--decimal", choices=".,", metavar="MARK", help="the decimal mark")
    group.add_argument("--encoding", help="of a text file, such as cp1251")
    group.add_argument("--missing", action="append", metavar="VALUE", help="a value that means missing")
    group.add_argument("--keep-fill", action="store_true", help="take values such as -999 as data")
    group.add_argument("--sheet", metavar="NAME_OR_NUMBER", help="of a spreadsheet")
    group.add_argument(
        "--resample",
        nargs="?",
        const=True,
        metavar="STEP",
        help="interpolate irregular times, at a step such as 0.5 or 1h",
    )


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="jkoop", description="Koopman analysis with time-delay observables.", allow_abbrev=False
    )
    top.add_argument("--version", action="version", version=f"jkoop {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    demo = commands.add_parser(
        "demo", help="show a batch, a sweep, a gradient and learned filters", allow_abbrev=False
    )
    demo.add_argument("--plot", default="jkoop-demo.png", metavar="FILE", help="where to write the figure")

    commands.add_parser("info", help="print versions, devices and precision, and any trouble with the GPU")

    analyze = commands.add_parser("analyze", help="list the modes of a recorded signal", allow_abbrev=False)
    analyze.add_argument(
        "--delays",
        type=int,
        metavar="N",
        help="samples in a window; chosen from the record if left out",
    )
    analyze.add_argument("--rank", type=int, metavar="R", help="coordinates to keep; chosen if left out")
    analyze.add_argument(
        "--input",
        action="append",
        metavar="NAME_OR_NUMBER",
        help="a column of known inputs; repeat for more. A forecast is of the rows after the last output",
    )
    _add_common(analyze)
    group = analyze.add_argument_group("uneven times")
    group.add_argument("--errors", metavar="NAME_OR_NUMBER", help="a column of the samples' standard errors")
    group.add_argument(
        "--band", type=float, nargs=2, metavar=("LOW", "HIGH"), help="the frequencies to look between"
    )
    group = analyze.add_argument_group("forecasting")
    group.add_argument(
        "--forecast", metavar="FILE", help="write a forecast as CSV, by a model that is chosen for that"
    )
    group.add_argument("--steps", type=int, metavar="N", help="its length; one window by default")

    sweep = commands.add_parser(
        "sweep", help="score many windows and ranks on held-out data", allow_abbrev=False
    )
    sweep.add_argument(
        "--delays",
        type=_numbers,
        nargs="+",
        action="extend",
        metavar="LIST",
        help="such as 50,100,200 or 50:500:50",
    )
    sweep.add_argument(
        "--ranks", type=_numbers, nargs="+", action="extend", metavar="LIST", help="such as 2:20"
    )
    sweep.add_argument("--horizon", type=int, metavar="N", help="how many samples ahead to score")
    _add_common(sweep)
    return top
