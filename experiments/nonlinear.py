"""Nonlinear systems with inputs: the linear model, a `StateSpaceClosure`, and `fit`'s own choice."""

import time

import numpy as np

import jkoop

from ._common import BLUE, GREY, RED, expecting_trouble, panels
from ._control import TARGETS, control_cost
from ._nonlinear import DT, duffing, emps, silverbox, tanks
from .benchmark.measure import peak_gigabytes


def fits(task, quick):
    closure = jkoop.StateSpaceClosure(starts=1, steps=30) if quick else jkoop.StateSpaceClosure()
    calls = {"linear": {}, "settings": task.settings | {"closure": closure}}
    return calls if quick else calls | {"horizon": {"horizon": task.settings["horizon"]}}


def run(quick):
    figure, (runs, errors) = panels(1, 2)
    numbers = {"errors": {}, "seconds": {}, "chosen": {}}
    for record in (duffing,) if quick else (duffing, tanks, emps, silverbox):
        task, models = record(), {}
        for call, settings in fits(task, quick).items():
            start = time.perf_counter()
            with expecting_trouble():
                model = models[call] = jkoop.fit(task.y, inputs=task.u, progress=False, **settings)
            seconds = round(time.perf_counter() - start)
            for name, error in task.score(model).items():
                numbers["errors"].setdefault(name, {})[call] = error
                numbers["seconds"].setdefault(name, {})[call] = seconds
                numbers["chosen"].setdefault(name, {})[call] = (model.delays, model.rank, bool(model.closure))
        if record is duffing:
            (own, positions), (least, best) = control_cost(models["settings"]), control_cost()
            numbers["control"] = own / least
            for values, label, colour in (
                (TARGETS, "target", GREY),
                (best, "true equations", BLUE),
                (positions, "model", RED),
            ):
                runs.plot(DT * np.arange(len(values)), values, color=colour, label=label)
    runs.set(xlabel="time", ylabel="x", title="Control of the Duffing oscillator")
    runs.legend()
    for name, found in numbers["errors"].items():
        errors.semilogy(list(found), np.array(list(found.values())) / found["linear"], "o-", label=name)
    errors.set(ylabel="test error over the linear model's", title="What fit was given")
    errors.legend(fontsize="x-small")
    return figure, numbers | {"gigabytes": peak_gigabytes()}
