"""Each measurement has a process of its own, so that its first call and its peak memory are its own."""

import multiprocessing
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax


def apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def in_turn(functions, *arguments, rounds=5):
    """For first calls, which happen once in a process: each function's figures from several processes.

    The functions take turns, so that a slow spell of the machine falls on all of them.
    """
    runs = [[apart(function, *arguments) for function in functions] for _ in range(rounds)]
    return list(zip(*runs, strict=True))


def medians_in_turn(functions, *arguments):
    return [
        {name: statistics.median(run[name] for run in runs) for name in runs[0]}
        for runs in in_turn(functions, *arguments)
    ]


def peak_gigabytes():
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss would count the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


def seconds(call):
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def timed(call, compiles=True):
    """The first call, and the median of warm ones over about three seconds.

    A peer that compiles nothing and takes over ten seconds runs once.
    """
    compile_times = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, duration, **_: compile_times.append(duration) if "backend_compile" in event else None
    )
    first, result = seconds(call)
    compiled, warm = list(compile_times), [first] * (not compiles and first > 10)
    while not warm or (len(warm) < 21 and (sum(warm) < 3 or (compiles and len(warm) < 3))):
        warm.append(seconds(call)[0])
    figures = {"first": first, "warm": statistics.median(warm), "gigabytes": peak_gigabytes()}
    if compiles:
        figures |= {"xla": sum(compiled), "warm compiles": len(compile_times) - len(compiled)}
    return figures, result
