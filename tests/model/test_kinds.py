"""The manual's table of kinds of model and their methods, cell by cell, against planted answers."""

import functools
import re
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import jkoop

from ..support import close, miss, noise, paired, rms

PAGE = (Path(__file__).parents[2] / "docs" / "models.md").read_text()
ROWS = [
    [cell.strip(" `") for cell in line.split("|")[1:-1]] for line in PAGE.splitlines() if line[:2] == "| "
]
REASONS = {row[0]: row[1].split(". ")[0][1:] for row in ROWS if row[0].startswith("(")}
CELLS = [
    (kind, row[0], cell)
    for row in ROWS[1:]
    if len(row) == len(ROWS[0])
    for kind, cell in zip(ROWS[0][1:], row[1:], strict=True)
]

LENGTH, STEPS, SIZES = 400, 6, dict(delays=24, rank=4)
K = np.arange(LENGTH + STEPS)
INPUT = noise(len(K), 1)
SLOW = (0.02, 0.08)
"""The band of the first of the two modes."""


class Case(NamedTuple):
    """Two modes in a little noise, over the record and the steps after it."""

    rates: np.ndarray
    parts: np.ndarray
    y: np.ndarray
    inputs: dict
    """As arguments, over the record."""

    @property
    def clean(self):
        return self.parts.sum(0)

    @property
    def ahead(self):
        return dict(inputs=INPUT) if self.inputs else {}


def case_of(kind, shift=0.0, seed=0):
    rates = np.array([0.3j + 1j * shift, 0.8j]) - 0.1 * (kind == "inputs")
    if kind == "inputs":
        parts = np.array([lfilter([0, 0.3], np.poly(np.exp(paired([rate]))).real, INPUT) for rate in rates])
    else:
        parts = np.array([[1], [0.6]]) * np.exp(np.outer(rates, K) + 1j).real
    third = 0.5 * np.cos(1.7 * K) * (kind == "selected")  # for the selection to leave out
    y = (parts.sum(0) + third + 0.01 * noise(len(K), seed))[:LENGTH]
    return Case(rates, parts, y, dict(inputs=INPUT[:LENGTH]) if kind == "inputs" else {})


def of_a_family(_):
    """Each member has noise of its own, as the errors from leaving one out assume."""
    shifts = enumerate((-0.02, 0.01, 0.03))
    members = [jkoop.fit(case_of("family", shift, seed).y, **SIZES) for seed, shift in shifts]
    return jkoop.Family(members, [-2, 1, 3]).at(0)


MAKERS = {
    "settings": lambda y: jkoop.fit(y, **SIZES),
    "search": jkoop.fit,
    "horizon": lambda y: jkoop.fit(y, horizon=STEPS),
    "inputs": lambda y: jkoop.fit(y, inputs=INPUT[:LENGTH], delays=12, rank=4),
    "closed": lambda y: jkoop.fit(y, **SIZES, closure=jkoop.LinearClosure(20)),
    "learned": lambda y: jkoop.learn(y, **SIZES, steps=5).model,
    "selected": lambda y: jkoop.fit(y, delays=24, rank=6).select(band=(0, 0.2)),
    "refined": lambda y: jkoop.refine(jkoop.fit(y, **SIZES), y),
    "family": of_a_family,
}


@functools.cache
def model_of(kind):
    return MAKERS[kind](case_of(kind).y)


def place_of(model, rate):
    return int(np.nanargmin(np.abs(np.asarray(model.eigenvalues) - rate)))


def check_forecast(model, case, kind):
    close(model.forecast(case.y, STEPS, **case.ahead), case.clean[LENGTH:], 0.05)


def check_advance(model, case, kind):
    state, samples = model.state(case.y, **case.inputs), []
    for now in INPUT[LENGTH:]:
        state, sample = model.advance(state, now if case.inputs else None)
        samples.append(sample)
    close(samples, model.forecast(case.y, STEPS, **case.ahead), 1e-9)


def check_forecast_at(model, case, kind):
    wanted = (np.array([1, 0.6]) * np.exp(case.rates * (LENGTH + 1.5) + 1j).real).sum()
    assert abs(model.forecast_at(case.y, 2.5) - wanted) < 0.03


def check_backtest(model, case, kind):
    result = jkoop.backtest(model, case.y, horizon=2, first=300, **case.inputs)
    assert rms(result.forecasts[:, 0] - case.clean[300 : LENGTH - 1]) < 0.03
    close(result.errors[:, 1], result.forecasts[:, 1] - case.y[301:], 1e-12)


def check_compare(model, case, kind):
    scores = jkoop.compare({kind: model}, case.y, horizon=2, **case.inputs).scores[kind]
    left_out = rms(case.y - case.clean[:LENGTH])
    assert 0.7 * left_out < scores["forecast_error"] < left_out + 0.03 and scores["closure_error"] < 0.05


def check_standard_errors(model, case, kind):
    errors, places = model.standard_errors, np.array([place_of(model, rate) for rate in case.rates])
    stated = np.hypot(errors.growth_rates, 2 * np.pi * errors.frequencies)[places]
    assert (np.abs(np.asarray(model.eigenvalues)[places] - case.rates) < 4 * stated).all()
    assert (stated < 0.01).all()


def check_eigenfunctions(model, case, kind):
    """The slow mode's is a linear function of that mode's own part at two times, and of the input."""
    psi = np.asarray(model.eigenfunctions(case.y, **case.inputs))[:, place_of(model, case.rates[0])]
    known = np.column_stack([case.parts[0, :-1], case.parts[0, 1:], INPUT[:-1], K[:-1] ** 0])[: len(psi)]
    assert rms(psi - known @ np.linalg.lstsq(known, psi)[0]) < 0.05 * rms(psi)


def check_reconstruct(model, case, kind):
    assert rms(model.reconstruct(case.y, **case.inputs) - case.clean[:LENGTH]) < 0.015


def check_decompose(model, case, kind):
    parts = model.decompose(case.y, {"slow": SLOW}, **case.inputs)
    assert rms(parts["slow"] - case.parts[0, :LENGTH]) < 0.02
    close(parts["slow"] + parts["remainder"], case.y, 1e-12)


def check_select(model, case, kind):
    with pytest.warns(jkoop.JkoopWarning, match="dropped") if model.closure else np.errstate():
        slow = model.select(band=SLOW)
    assert slow.rank == 2 and slow.trusted.all()
    assert np.abs(slow.forecast(case.y, STEPS, **case.ahead) - case.parts[0, LENGTH:]).max() < 0.04


def check_with_dynamics(model, case, kind):
    damped = model.with_dynamics(K=model.K - 0.05 * np.eye(model.rank))
    assert miss(damped.eigenvalues, case.rates - 0.05) < 3e-3 and not damped.trusted.any()
    assert np.isfinite(damped.forecast(case.y, STEPS, **case.ahead)).all()


def check_state_space(model, case, kind):
    A, B, C, D = map(np.asarray, model.state_space())
    if case.inputs:
        impulse = [D[0, 0], *((C @ np.linalg.matrix_power(A, n) @ B)[0, 0] for n in range(len(K) - 1))]
        close(np.convolve(impulse, INPUT)[: len(K)], case.clean, 0.01)
    else:
        assert B.shape == (model.rank, 0) and D.shape == (1, 0)
        assert abs(C @ A @ np.asarray(model.coordinates(case.y))[-1] - case.clean[LENGTH]) < 0.03


def check_pseudospectrum(model, case, kind):
    on_a_mode, between = model.pseudospectrum([case.rates[0], 0.55j])
    assert on_a_mode < 0.2 * between


def check_distance(model, case, kind):
    moved = model.with_dynamics(K=model.K - 0.001 * np.eye(model.rank))
    assert jkoop.distance(model, model) < 1e-12 and 0.00099 < jkoop.distance(model, moved) < 0.01


def check_lyapunov_exponents(model, case, kind):
    largest = jkoop.lyapunov_exponents(model, case.y, steps=300, **case.inputs)[0]
    assert abs(largest - case.rates[0].real) < 0.01


def check_refine(model, case, kind):
    assert miss(jkoop.refine(model, case.y).eigenvalues, case.rates) < (1e-3 if kind == "selected" else 1e-4)


def check_refit(model, case, kind):
    """Learned filters stay, and with them their K."""
    own = model.refit(case.y, **case.inputs)
    close(own.forecast(case.y, STEPS, **case.ahead), model.forecast(case.y, STEPS, **case.ahead), 1e-6)
    other = case_of(kind, 0 if kind == "learned" else 0.03, seed=2)
    new = model.refit(other.y, **other.inputs)
    assert miss(new.eigenvalues, other.rates) < 3e-3 and new.rank == model.rank
    assert jax.tree.structure(new.plan) == jax.tree.structure(model.plan)
    check_forecast(new, other, kind)


def check_bootstrap(model, case, kind):
    intervals = jkoop.bootstrap(model, case.y, draws=9, **case.inputs).intervals
    low, high = 2 * np.pi * intervals.frequencies[place_of(model, case.rates[0])]
    assert intervals.frequencies.shape == (model.rank, 2) and 0.297 < low <= high < 0.303


def check_track(model, case, kind):
    moving = jkoop.track(case.y, segment=300, hop=100, model=model, **case.inputs)
    assert len(moving.times) == 2 and all(miss(one, case.rates) < 3e-3 for one in moving.eigenvalues)


def check_sweep(model, case, kind):
    settings = case.inputs or dict(basis=model.basis, estimator=jkoop.Regression())
    y = case.clean[:LENGTH] + 0.01 * noise(LENGTH)
    grid = jkoop.sweep(y, delays=[model.delays], ranks=[model.rank], horizon=4, **settings)
    assert miss(grid.eigenvalues[0, 0], case.rates) < 3e-3 and 0.008 < grid.forecast_error[0, 0] < 0.02


def check_save(model, case, kind):
    jkoop.save("model.jkoop", model)
    again = jkoop.load("model.jkoop")
    assert jax.tree.structure(again) == jax.tree.structure(model) and repr(again) == repr(model)
    close(again.forecast(case.y, STEPS, **case.ahead), model.forecast(case.y, STEPS, **case.ahead), 0)


@pytest.mark.parametrize(
    ("kind", "method", "cell"), sorted(CELLS), ids=lambda text: text.replace("✓", "works")
)
def test_each_cell(kind, method, cell, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check = functools.partial(globals()[f"check_{method}"], model_of(kind), case_of(kind), kind)
    if cell == "✓":
        check()
    else:
        with pytest.raises(ValueError, match=re.escape(REASONS[cell])):
            check()


def test_the_table_has_every_kind_and_method():
    assert {cell[:2] for cell in CELLS} == {
        (kind, name.removeprefix("check_"))
        for kind in MAKERS
        for name in globals()
        if name.startswith("check_")
    }
