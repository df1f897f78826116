"""The manual's tables, from the numbers in docs/figures. Each function yields a heading, and then rows."""

import json
import re
from decimal import Decimal
from pathlib import Path

import numpy as np

from ._nonlinear import PUBLISHED
from ._planted import EXPONENTIAL, KINDS
from .competitions import M4_BEST, N_BEATS
from .contract import DERIVATIVES, ROWS, SHAPES, TRANSFORMATIONS

FIGURES = Path(__file__).parents[1] / "docs" / "figures"


def numbers(name):
    return json.loads((FIGURES / f"{name}.json").read_text())


def digits(value, count=3):
    """To `count` significant digits, with trailing zeros and no exponent."""
    return f"{Decimal(f'{value:.{count - 1}e}'):f}"


def power(value):
    return f"{value:.0e}".replace("e-0", "e-").replace("e+00", "")


def duration(seconds):
    return f"{digits(1000 * seconds, 2)} ms" if seconds < 0.995 else f"{digits(seconds, 2)} s"


def times(ratio):
    return f"{digits(ratio, 2)}×"


def memory(figures):
    return f"{figures['gigabytes']:.2f} GB"


def _shortened(name):
    return re.sub(r"\b(\d)(0{4,}) samples", lambda match: f"{match[1]}e{len(match[2])} samples", name)


def _beside(job, ours, theirs):
    return job, duration(ours), duration(theirs), times(theirs / ours)


def _ten_fits(job):
    ten = numbers("benchmark")["exploring"]["ten fits"]
    ratio = f"{times(ten['ratio'])} ({times(min(ten['ratios']))} to {times(max(ten['ratios']))})"
    return job, duration(ten["first"]), duration(ten["havok"]), ratio


def headline_speed():
    parts = numbers("benchmark")
    field = parts["fields"]["64 by 64 by 300"]
    fit = parts["fits"]["lorenz, 100000 samples, 1000 delays, rank 30"]
    yield "job", "jkoop", "PyDMD", "ratio"
    yield _ten_fits("ten fits of different sizes")
    yield _beside("a 64 × 64 × 300 field, with no settings", field["first"], field["hankel_dmd"]["first"])
    yield _beside("one fit: 1e5 samples, 1000 delays, rank 30", fit["first"], fit["havok"]["first"])
    yield _beside("the same, warm", fit["warm"], fit["havok"]["warm"])


def _share(counts, part, whole):
    return f"{counts[part] / counts[whole]:.0%}"


def headline_accuracy():
    ours, theirs = (numbers("identification")[name] for name in ("jkoop", "BOPDMD"))
    found = [_share(one["exponential"], "found", "findable") for one in (ours, theirs)]
    yield "task", "jkoop", "reference"
    yield (
        "planted modes found, in noisy sums of exponentials",
        found[0],
        f"{found[1]}, PyDMD's BOPDMD, told their number and at the best of four settings",
    )
    yield "the same, with taps, spikes and random forcing too", _share(ours["all"], "found", "findable"), ""
    headlines = ("La Jolla's tides", "M4 Hourly, MASE", "M3 monthly", "chaos at 15 points")
    yield from (row[:3] for row in competitions() if row[0].startswith(headlines))


def identification():
    found = numbers("identification")
    yield "record", "findable modes", *found
    others = [kind for kind in KINDS if kind not in EXPONENTIAL]
    for kind in (*EXPONENTIAL, "exponential", *others, "all"):
        cells = (
            "{found} found; {false} of {reported} false".format(**one[kind]) if kind in one else ""
            for one in found.values()
        )
        label = {"exponential": "**those four**", "all": "**all ten**"}.get(kind, kind)
        yield label, found["jkoop"][kind]["findable"], *cells


def coverage():
    yield "record", "frequency", "growth rate", "forecast"
    for name, shares in numbers("coverage").items():
        yield name, *(f"{share:.0%}" for share in shares.values())


def standard_errors():
    yield "record", "frequency", "growth rate", "amplitude"
    for name, shares in numbers("standard_errors").items():
        yield name, *(f"{share:.0%}" for share in shares.values()), *[""] * (3 - len(shares))


def competitions():
    found = numbers("competitions")
    tides, m4, chaos = (found[name] for name in ("tides", "m4_hourly", "chaos"))
    yield "task", "jkoop", "reference", "90% intervals cover", "time"

    def row(task, score, reference, run):
        return task, digits(score), reference, f"{run['covered']:.0%}", f"{run['seconds']} s"

    yield row("La Jolla's tides, RMS error (ft)", tides["RMS"], f"{tides['NOAA']:.3f}, NOAA's table", tides)
    references = f"{M4_BEST}, the best entry of 2018; 0.681, the best zero-shot network"
    yield row("M4 Hourly, MASE", m4["MASE"], references, m4)
    for kind in ("monthly", "quarterly"):
        run = found[f"m3_{kind}"]
        yield row(f"M3 {kind}, MASE", run["MASE"], f"{digits(run['Theta'])}, Theta, told the season", run)
    for n, reference in N_BEATS.items():
        task, covered = f"chaos at {n} points a period, sMAPE", f"{chaos[f'covered at {n}']:.0%}"
        time = f"{chaos['seconds']} s for both"
        yield task, digits(chaos[f"sMAPE at {n}"]), f"{reference}, N-BEATS, tuned, in 2021", covered, time


def intervals():
    found = numbers("intervals")
    yield "90% intervals cover", *found["random walk"]
    for name, shares in found.items():
        yield name, *(f"{share:.0%}" for share in shares.values())


def forecasts():
    methods = ("jkoop, horizon", "jkoop", "HankelDMD", "seasonal naive")
    yield "record", "`fit(y, horizon=…)`", "`fit(y)`", *methods[2:]
    for name, errors in numbers("forecasts").items():
        ahead = errors["cut"][1] - errors["cut"][0]
        yield f"{name}, {ahead} samples ahead", *(digits(np.mean(errors[one]), 2) for one in methods)


def closed_lorenz():
    found = numbers("closed_lorenz")
    yield "filters, closure", *found["SVD, kernel"]
    for name, scores in found.items():
        yield name, *(f"{np.median(x):.2f} ({min(x):.2f} to {max(x):.2f})" for x in scores.values())


def inputs():
    kinds = numbers("inputs")["kinds"]
    yield "kind", *kinds["open loop"]
    for kind, counts in kinds.items():
        yield kind, *counts.values()


def input_intervals():
    found = numbers("inputs")
    yield "90% intervals", "cover the frequency", "cover the growth rate"
    yield found["intervals"], *(f"{share:.0%}" for share in found["covered"])


def driven():
    kinds = numbers("driven")
    yield "record", "modes", *kinds["driven"]
    for kind, estimators in kinds.items():
        cells = (f"{one['right']}; {one['wrong and trusted']}" for one in estimators.values())
        yield kind, estimators["default"]["modes"], *cells


def nonlinear():
    found = numbers("nonlinear")
    yield "test error", "`inputs` alone", "with settings", "with `horizon` alone", "published"
    for name, errors in found["errors"].items():
        cells = (f"{digits(error)} ({found['seconds'][name][call]} s)" for call, error in errors.items())
        yield name, *cells, PUBLISHED.get(name, "")


def control():
    yield ("cost of control, over that with the true equations and state",)
    yield (f"{numbers('nonlinear')['control']:.2f}",)


def families():
    found = numbers("families")
    near = [sum(error < 0.05 for error in errors) for errors in found["peaks"]]
    yield "error of", "cases", "median", "worst"
    for label, name in [
        ("the crossing modes' eigenvalues, at the worst unseen value", "rates"),
        ("their onset, over the parameter's range", "onsets"),
        ("Van der Pol's μ, by descending `distance` from a factor of two away; relative", "mu"),
    ]:
        yield label, len(found[name]), digits(np.median(found[name]), 2), digits(max(found[name]), 2)
    yield (
        "links between neighbours in planted families: the count that is wrong",
        (total := found["links"][1]),
        "",
        total - found["links"][0],
    )
    yield (
        "Rössler's peaks: unseen values of six that are within 5%",
        len(near),
        f"{np.median(near):g}",
        min(near),
    )


def parametric_dmd():
    yield "family", "jkoop, from one window", "jkoop, with no history", "`ParametricDMD`"
    for name, seeds in numbers("families")["forecasts"].items():
        medians = (np.median([one[method] for one in seeds], 0) for method in seeds[0])
        yield name, *(f"{error:.1%} ({duration(seconds)})" for error, seconds in medians)


def trained_filters():
    found = numbers("trained_filters")
    yield "test error", *next(iter(found.values()))
    for name, errors in found.items():
        yield (
            name,
            *(
                f"{digits(np.median(x))} ({digits(min(x), 2)} to {digits(max(x), 2)})"
                for x in errors.values()
            ),
        )


def learned_bases():
    found = numbers("learned_bases")
    yield "record", "basis", *(f"rank {rank}" for rank in found.pop("ranks"))
    for name, errors in found.items():
        for basis in ("learned", "SVD", "Legendre", "Fourier"):
            label = f"{name} (floor {errors['floor']:.3f})" * (basis == "learned")
            yield label, basis, *map(digits, errors[basis])


def smallest_window():
    found = numbers("smallest_window")
    shown = [found["mu"].index(mu) for mu in (0.1, 0.5, 1, 2, 3, 4)]
    yield "μ", *(f"{mu:g}" for mu in np.take(found.pop("mu"), shown))
    for name, values in found.items():
        label = name if name == "period" else f"to {power(float(name.split()[-1]))}"
        yield label, *(f"{values[index]:.2f}" for index in shown)


def single_precision():
    yield "record", "rank asked", "rank held", "worst error of σ"
    for name, found in numbers("single_precision").items():
        yield name, found["rank asked"], found["rank held"], power(found["worst singular value"])


def van_der_pol():
    found, widths = numbers("van_der_pol"), (0.2, 1, 1.5, 3)
    yield "μ", *(f"2τ = {width}" for width in widths), "true ω"
    for mu, speeds in found["frequency"].items():
        errors = [found["worst error of three harmonics"][f"mu {mu}, 2tau {width}"] for width in widths]
        yield mu, *map(power, errors), f"{speeds['zero crossings']:.8f}"


def off_attractor():
    found = numbers("off_attractor")
    yield "start", *found
    for label, name in (("delay coordinates", "delays"), ("EDMD, degree 6", "EDMD")):
        yield label, *(digits(errors[name], 2) for errors in found.values())


def schrodinger():
    found = numbers("schrodinger")
    ranks = found.pop("ranks")
    yield "rank", "DMD", r"EDMD with $\lvert u \rvert^2 u$", "40 delays"
    for rank in (14, 30):
        cells = [[one[key][ranks.index(rank)] for key in ("test", "rank held")] for one in found.values()]
        yield rank, *(power(error) + f" (it holds rank {held})" * (held < rank) for error, held in cells)


def machine():
    yield from zip(*numbers("benchmark")["machine"].items(), strict=True)


def exploring():
    command = numbers("benchmark")["command"]
    yield "job", "jkoop", "PyDMD", "ratio"
    yield _ten_fits("ten fits")
    yield _beside("`jkoop analyze`, first run", command["jkoop"]["first"], command["pydmd"]["first"])


def no_settings():
    yield "record", "first call", "memory", "trusted modes"
    for name, run in numbers("benchmark")["no_settings"].items():
        yield _shortened(name), duration(run["first"]), memory(run), run["trusted"]


def many_modes():
    yield "record", "first call", "memory", "leading modes found", "trusted eigenvalues"
    for name, run in numbers("benchmark")["many_modes"].items():
        found = f"{run['found']} of {run['wanted']}"
        yield _shortened(name), duration(run["first"]), memory(run), found, run["trusted"]


def bridge():
    yield "method", "first call", "modes found, of six", "damping ratios; the true one is 0.5%"
    for name, run in numbers("benchmark")["bridge"].items():
        yield name, duration(run["first"]), run["found"], "{:.2%} to {:.2%}".format(*run["damping"])


def refits():
    yield "records", "`jit(vmap(refit))`, first", "warm", "a loop of `refit`", "a loop of `fit`", "over warm"
    for name, run in numbers("benchmark")["refits"].items():
        yield name, *(duration(run[key]) for key in ("first", "warm", "refits", "fits")), times(run["ratio"])


def batch_speed():
    yield "records", "`jit(vmap(fit))`, first", "warm", "memory", "a loop of `fit(y)`", "over warm"
    for name, run in numbers("benchmark")["batches"].items():
        yield (
            name,
            duration(run["first"]),
            duration(run["warm"]),
            memory(run),
            duration(run["fits"]),
            times(run["ratio"]),
        )


def batches():
    yield "records", "findable modes", "found", "trusted", "false", "found with no settings"
    for kind, both in numbers("batches").items():
        own, search = both["max_rank"], both["no settings"]
        found = [_share(one, "found", "findable") if one.get("findable") else "" for one in (own, search)]
        yield kind, own["findable"], found[0], own["reported"], own["false"], found[1]


def sheets():
    yield "members", "rates: median", "within 5e-3", "worst", "jkoop's forecast", "`ParametricDMD`'s"
    for name, one in numbers("stability")["sheets"].items():
        rates, peer = np.array(one["rates"]), one["ParametricDMD"]
        within = f"{(rates < 5e-3).sum()} of {len(rates)}"
        forecasts = (f"{np.median(errors):.1%}" for errors in (one["jkoop"][: len(peer)], peer))
        yield name, power(np.median(rates)), within, power(rates.max()), *forecasts


def onset_coverage():
    yield "onset", "within the stated 90% error", "median error, over the parameter's range"
    for name, one in numbers("stability")["onsets"].items():
        yield name, f"{one['covered']:.0%}", power(one["median error"])


def misleading():
    yield "record", "right", "missed, with a warning", "wrong or silent"
    for name, counts in numbers("misleading").items():
        yield name, counts["right"], counts["warned"], counts["wrong"]


def fields():
    yield "field", "its size", "first call", "memory", "worst error of λ", "PyDMD"
    for name, run in numbers("benchmark")["fields"].items():
        peer = (
            f"{duration(run['hankel_dmd']['first'])}, {memory(run['hankel_dmd'])}"
            if "hankel_dmd" in run
            else ""
        )
        size = f"{run['own gigabytes']:.2f} GB"
        yield name.replace("by", "×"), size, duration(run["first"]), memory(run), power(run["error"]), peer


def fits():
    yield "record", "first", "warm", "memory", "PyDMD, first", "PyDMD, warm", "its memory", "PROPACK, warm"
    for name, run in numbers("benchmark")["fits"].items():
        peer = run.get("havok") or run.get("hankel_dmd")
        ratios = (times(peer[call] / run[call]) for call in ("first", "warm"))
        theirs = (*ratios, memory(peer)) if peer else ("", "", "")
        own = (duration(run["first"]), duration(run["warm"]), memory(run))
        yield _shortened(name), *own, *theirs, times(run["propack"]["ratio"])


def ensembles():
    yield "settings", "first", "warm", "memory", "warm, over one record", "memory, over one record"
    for name, run in numbers("benchmark")["ensembles"].items():
        ratios = (times(run[key] / run["one record"][key]) for key in ("warm", "gigabytes"))
        yield name, duration(run["first"]), duration(run["warm"]), memory(run), *ratios


def checks():
    yield "record", "with verdicts, over without"
    for name, run in numbers("benchmark")["checks"].items():
        yield _shortened(name), f"{run['over the unchecked fit']:.2f}×"


def sweeps():
    yield (
        "record",
        "first",
        "warm",
        "memory",
        "one HAVOK fit",
        "a warm loop over `fit`",
        "cells that converge",
    )
    for name, run in numbers("benchmark")["sweeps"].items():
        others = (duration(run["havok"]), duration(run["loop warm"]), run["converged cells"])
        yield name, duration(run["first"]), duration(run["warm"]), memory(run), *others


def gradients():
    yield "job", "first", "warm", "over the jitted value"
    for name, run in numbers("benchmark")["gradients"].items():
        yield name, duration(run["first"]), duration(run["warm"]), times(run["over the value"])
    for name, run in numbers("benchmark")["learning"].items():
        yield f"`learn`, {name}", duration(run["first"]), duration(run["warm"]), ""


def first_gradient():
    run = numbers("benchmark")["first_gradient"]["ring-down"]
    yield "first", "in CPU time", "warm", "a bare program, first"
    yield tuple(duration(run[name]) for name in ("first", "CPU seconds", "warm", "bare program"))


def transformations():
    """Only the rows that refuse something."""
    yield "under", "this is an error", "in its place"
    groups = {SHAPES: "`jit`, `vmap`", DERIVATIVES: "`grad`, `jvp`", TRANSFORMATIONS: "all four"}
    for refused, under in groups.items():
        for label, row in ROWS.items():
            if row.refused == refused:
                yield under, label, row.remedy or "the same call outside"


def stars():
    yield "method", "right", "trusted", "trusted and wrong", "time"
    for name, one in numbers("uneven")["stars"].items():
        verdicts = (one["trusted"], one["wrong"]) if one["trusted"] else ("", "")
        yield name, f"{one['right']} ({one['right'] / one['stars']:.1%})", *verdicts, duration(one["seconds"])


def uneven_ring_downs():
    yield "method", "found", "false", "time"
    for name, one in numbers("uneven")["ring-downs"].items():
        yield name, f"{one['found']} of {one['modes']}", one["false"], duration(one["seconds"])


def uneven_noise():
    yield "noise", "records with a trusted oscillation"
    for name, one in numbers("uneven")["noise"].items():
        yield name, f"{one['false']} of {one['records']}"


def updates():
    yield "record", "first", "warm", "memory", "over one fit, first", "warm", "online DMD, over warm"
    for name, run in numbers("benchmark")["updates"].items():
        fit = run.get("one fit")
        ratios = [times(run[call] / fit[call]) if fit else "" for call in ("first", "warm")]
        own = duration(run["first"]), duration(run["warm"]), memory(run)
        yield _shortened(name), *own, *ratios, times(run["online DMD"] / run["warm"])


def sensors():
    methods = ("trained", "SVD", "LSTM on windows", "LSTM on whole runs")
    yield "sensors", "steps", "time", *methods
    for name, one in numbers("sensors").items():
        errors = [f"{one[method]:.1%}" if method in one else "" for method in methods]
        yield name, f"{one['steps']:,}", duration(one["seconds"]), *errors


def shared_basis():
    yield "systems", "rank", "pooled SVD", "its own SVD", "shared, trained"
    for name, by_rank in numbers("shared_basis").items():
        for rank, errors in by_rank.items():
            yield name, rank, *map(digits, errors.values())


def long_records():
    yield "call", "first", "memory"
    for part, label in (("streams", "a memory map of {}"), ("windows", "`{}`")):
        for name, run in numbers("benchmark")[part].items():
            yield _shortened(label.format(name)), duration(run["first"]), memory(run)


def reading():
    yield "times as", "jkoop", "pandas", "jkoop over pandas"
    for name, run in numbers("benchmark")["reading"].items():
        yield name, duration(run["first"]), duration(run["read_csv"]["first"]), times(run["over read_csv"])


def with_current_tables(page):
    """The page, with the table after each `<!-- table: name -->` made anew."""

    def table(match):
        heading, *rows = globals()[match[1].replace(" ", "_")]()
        lines = [f"| {' | '.join(map(str, row))} |\n" for row in (heading, ["---"] * len(heading), *rows)]
        return f"<!-- table: {match[1]} -->\n\n{''.join(lines)}"

    return re.sub(r"<!-- table: ([\w ]+) -->\n(?:\n(?:\|.*\n)+)?", table, page)
