"""What is trusted where a comb of exponentials could fit the record, and when the search runs out of work."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import jkoop
from experiments._hard import HARD
from experiments._misleading import SHORT, score
from jkoop._choose.search import identify

from ..support import TIDES, miss, noise, tones, trusted_rates, worst_period


@pytest.mark.filterwarnings("ignore::jkoop.JkoopWarning")
@pytest.mark.parametrize("name", SHORT | HARD)
def test_a_misleading_record_gets_its_true_modes_and_no_others(name):
    case = (SHORT | HARD)[name](np.random.default_rng(0))
    missed, wrong = score(case, jkoop.fit(case.y, case.dt, progress=False, **case.settings))
    assert not missed and not len(wrong)


@pytest.mark.parametrize("damping_ratio", [0.1, 0.35, 0.6])
def test_a_step_response_after_a_baseline_gives_its_pole(damping_ratio):
    rate = 0.02 * (1j * np.sqrt(1 - damping_ratio**2) - damping_ratio)
    ringing = np.exp(rate * np.maximum(np.arange(2000) - 300, 0)) * (1 + 1j * rate.real / rate.imag)
    found = trusted_rates(jkoop.fit(1 - ringing.real + 0.01 * noise(2000)))
    assert len(found) == 2 and miss(found, [rate]) < 0.02 * abs(rate)


def test_a_rectified_sine_has_its_fourier_series():
    table = jkoop.fit(SHORT["a rectified sine"](np.random.default_rng(0)).y[:1801]).table()
    found = table[table.trusted].sort_values("frequency")[:3]
    assert list(found.frequency) == pytest.approx([0, 1 / 400, 2 / 400], abs=1e-6)
    assert list(found.amplitude) == pytest.approx([1 / np.pi, 1 / 2, 2 / (3 * np.pi)], 0.01)


def trusted_despite_round_off(y, dt):
    """A change in the twelfth digit moves no verdict, and no trusted rate by a hundredth of its error."""
    model, other = (jkoop.fit(y * (1 + size * noise(y.shape)), dt, progress=False) for size in (0, 1e-12))
    assert model.trusted.sum() == other.trusted.sum()
    errors = model.standard_errors.growth_rates[model.trusted]
    for rate, error in zip(model.eigenvalues[model.trusted], errors, strict=True):
        assert miss(other.eigenvalues[other.trusted], [rate]) < 0.01 * error + 1e-12
    return trusted_rates(model)


@pytest.mark.filterwarnings("ignore::jkoop.JkoopWarning")
def test_two_hammer_blows_give_the_modes_of_each_alone(data):
    found = trusted_despite_round_off(np.loadtxt(data / "hammer.lvm", skiprows=23)[:, 1:], 0.000977)
    # From a matrix pencil on each blow.
    for frequency, growth in [(19.768, -0.33), (21.153, -0.27), (160.8, -4.2), (235.8, -2.8)]:
        rate = found[np.abs(found.imag / (2 * np.pi) - frequency).argmin()]
        assert rate.imag / (2 * np.pi) == pytest.approx(frequency, 1e-3)
        assert rate.real == pytest.approx(growth, 0.2)
    assert (found.real < 0).all()


def test_footsteps_on_a_slab_give_its_one_mode(data):
    table = np.genfromtxt(data / "slab.csv", delimiter=",", skip_header=1)
    found = trusted_despite_round_off(table[:, 1:4], np.diff(table[:, 0]).mean())
    assert np.abs(found.imag) / (2 * np.pi) == pytest.approx([17.75, 17.75], abs=0.25)


def test_the_daily_tides_are_trusted_on_a_wandering_level(data):
    level = pd.read_csv(data / "tides_boston.csv").iloc[:, 1].to_numpy()
    periods = 2 * np.pi / trusted_rates(jkoop.fit(level)).imag
    assert worst_period(periods, [TIDES[name] for name in ("M2", "N2", "K1", "O1")]) < 2e-3


def test_samples_with_an_exact_alias_are_named():
    y = np.where(np.arange(600) % 3, np.nan, np.cos(0.4 * np.arange(600)) + 0.05 * noise(600))
    with pytest.warns(jkoop.JkoopWarning, match="one sample in 3.*3 times the dt"):
        assert not jkoop.fit(y).trusted.any()
    assert miss(trusted_rates(jkoop.fit(y[::3], 3)), [0.4j]) < 1e-4


def test_many_runs_of_red_noise_have_no_lines():
    for seed in range(3):
        found = trusted_rates(jkoop.fit(list(lfilter([1], [1, -0.98], noise((24, 900), seed))[:, 300:])))
        assert found == pytest.approx([np.log(0.98)], 0.3)


def test_a_search_that_runs_out_of_work_says_so_and_keeps_the_strongest_modes(monkeypatch, capsys):
    rates = 1j * np.linspace(0.2, 2.8, 12) - 1e-3
    y = tones(rates, 3000) + 0.05 * noise(3000)
    monkeypatch.setattr(identify, "_OPERATIONS", 1e7)
    with pytest.warns(jkoop.JkoopWarning, match="ran out of its budget"):
        first, second = jkoop.fit(y, progress=True), jkoop.fit(y)
    assert miss(trusted_rates(first), rates) < 1e-4 and (first.eigenvalues == second.eigenvalues).all()
    assert "search" in capsys.readouterr().err and any("budget" in note for note in first.notes)


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_with_no_settings_never_advises_no_settings(seed):
    k = np.arange(2000)
    y = np.cos(0.5 * k + 0.3 * noise(2000, seed).cumsum() / 10 + 2e-4 * k**2 / 4)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jkoop.fit(y)
    assert caught and not any("no settings" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("is_field", [False, True])
def test_a_plain_decay_has_no_trusted_constant(is_field, seed):
    """The field is a rod whose ends are held cold."""
    numbers = np.arange(1, 4 if is_field else 2)
    shapes = np.sin(np.outer(numbers, np.linspace(0, np.pi, 40))) if is_field else np.ones(1)
    y = np.exp(np.outer(np.arange(200), -0.006 * numbers**2)) @ shapes
    model = jkoop.fit(y + 0.001 * noise(y.shape, seed), 0.02)
    assert model.growth_rates[model.trusted].max() == pytest.approx(-0.3, 0.02)


def test_a_decay_to_a_small_level_has_that_level_within_its_error():
    k = np.arange(200)
    model = jkoop.fit(0.05 + np.exp(-0.006 * k) + 0.001 * noise(200))
    jacobian = np.stack([k**0, np.exp(-0.006 * k), k * np.exp(-0.006 * k)])
    cramer_rao = 0.001 * np.sqrt(np.linalg.inv(jacobian @ jacobian.T)[0, 0])
    assert model.trusted.all() and model.standard_errors.amplitudes[1] == pytest.approx(cramer_rao, 0.4)
    assert model.amplitudes[1] == pytest.approx(0.05, abs=3 * cramer_rao)


@pytest.mark.filterwarnings("ignore::jkoop.JkoopWarning")
@pytest.mark.parametrize("seed", range(3))
def test_an_offset_that_drifts_has_no_trusted_mode_that_cancels(seed):
    k = np.arange(2000)
    y = np.exp(-0.003 * k) * np.cos(0.4 * k) + 0.2 * (1 + 0.3 * k / 2000) + 0.005 * noise(2000, seed)
    table = jkoop.fit(y).table()
    assert table.trusted[table.frequency > 0.01].all()
    assert (table.amplitude[table.trusted & (table.frequency < 0.01)] < 0.3).all()
