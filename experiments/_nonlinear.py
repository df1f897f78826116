"""Records of nonlinear systems with inputs, each with its score on data that no fit has seen."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.io import loadmat

import jkoop

from ._common import measured_path, rms

DT = 0.1
PUBLISHED = {
    "Silverbox, multisine (mV)": 0.22,
    "Silverbox, arrow (mV)": 0.33,
    "tanks (V)": 0.28,
    "EMPS (mm)": 2.6,
}


class Task(NamedTuple):
    y: np.ndarray
    u: np.ndarray
    score: Callable
    """From a model to its errors, by name."""
    settings: dict


def _simulation_errors(tests, given, unit):
    """One simulation of each test record, from its first `given` outputs."""

    def error(model, y, u):
        return unit * rms(
            np.nan_to_num(model.forecast(y[:given], len(y) - given, inputs=u), nan=np.inf) - y[given:]
        )

    return lambda model: {name: error(model, *test) for name, test in tests.items()}


def silverbox():
    file = loadmat(measured_path("silverbox.mat"))
    both = np.stack([file["V2"].ravel(), file["V1"].ravel()])
    tests = {
        "Silverbox, multisine (mV)": both[:, 105_712:127_400],
        "Silverbox, arrow (mV)": both[:, 100:40_575],
    }
    return Task(
        *both[:, 40_650:105_712], _simulation_errors(tests, 50, 1e3), dict(delays=10, rank=4, horizon=100)
    )


def tanks():
    table = pd.read_csv(measured_path("cascaded_tanks.csv"))
    training, test = (table[[f"y{part}", f"u{part}"]].to_numpy().T for part in ("Est", "Val"))
    return Task(
        *training, _simulation_errors({"tanks (V)": test}, 50, 1), dict(delays=10, rank=3, horizon=80)
    )


def emps():
    files = (loadmat(measured_path(f"emps_{part}.mat")) for part in ("train", "test"))
    training, test = ((file["qm"].ravel(), file["vir"].ravel()) for file in files)
    return Task(
        *training, _simulation_errors({"EMPS (mm)": test}, 20, 1e3), dict(delays=20, rank=2, horizon=1000)
    )


def duffing_step(state, force):
    def field(t, x):
        return jnp.stack([x[1], -0.5 * x[1] + x[0] - x[0] ** 3 + force])

    return jkoop.simulate(field, state, DT, 2, substeps=1)[1], state[0]


@jax.jit
def _duffing_positions(forces):
    return jax.lax.scan(duffing_step, jnp.array([-1.0, 0.0]), forces)[1]


def duffing(seed=0, samples=6000):
    """x″ = −0.5x′ + x − x³ + u, from a noisy x. The force is uniform in ±1.5, and held for ten samples."""
    rng = np.random.default_rng(seed)
    u, new_u = np.repeat(rng.uniform(-1.5, 1.5, (2, samples // 10)), 10, 1)
    y, new_y = (np.asarray(_duffing_positions(one)) + 0.01 * rng.normal(size=samples) for one in (u, new_u))

    def score(model):
        errors = jkoop.backtest(model, new_y, inputs=new_u, horizon=30).errors
        return {"Duffing, 30 steps (of its spread)": rms(errors) / new_y.std()}

    return Task(y, u, score, dict(delays=15, rank=2, horizon=30))
