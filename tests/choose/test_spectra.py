"""What is in a record: modes found with no settings, unbiased damping, and the verdict on each mode."""

import warnings

import jax
import numpy as np
import pytest
from scipy.io import loadmat
from scipy.signal import butter, cheby1, chirp, lfilter, sosfilt

import jkoop
from jkoop import Status

from .. import records
from ..support import close, miss, noise, paired, rms, tones, trusted_rates, worst_period

RATE = -0.02 + 0.6j
CURES = [{"estimator": jkoop.Instrumental()}, {"basis": jkoop.CanonicalVariates()}]
MAKERS = "ring_down late_onset taps padded_after padded_before ambient ambient_in_noise"
SEEDS = range(2)


def driven(length=20_000, seed=0):
    return records.oscillator(RATE, length, np.random.default_rng(seed))


def trusted_waves(model):
    table = model.table()
    return table[table.trusted & (table.frequency != 0)]


def check_modes(model, case):
    found = trusted_waves(model)
    assert len(found) == len(case.modes)
    duration = len(case.y) * case.dt
    for frequency, growth in case.modes:
        row = found.iloc[np.abs(found.frequency - frequency).argmin()]
        assert row.frequency == pytest.approx(frequency, 0.01)
        # A driven mode's growth rate has the standard error √(|g| / duration).
        allowed = max(-0.15 * growth, 2 * np.sqrt(-growth / duration)) if case.driven else -0.1 * growth
        assert row.growth_rate == pytest.approx(growth, abs=allowed or 0.3 / duration)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", [*MAKERS.split(), "huge_offset", "unlike_units"])
def test_no_settings_trusts_the_planted_modes_alone(name, seed):
    case = getattr(records, name)(np.random.default_rng(seed))
    check_modes(jkoop.fit(case.y, case.dt), case)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_driven_full_state_gives_the_maximum_likelihood_estimate(seed):
    """That estimate's own frequency has a standard error of 0.7%, so it is the answer to meet."""
    case = records.driven_state(np.random.default_rng(seed))
    best = np.log(np.linalg.eigvals(np.linalg.lstsq(case.y[:-1], case.y[1:])[0])) / case.dt
    model = jkoop.fit(case.y, case.dt).select(trusted=True)
    close(model.eigenvalues, best, 1e-3)
    close(model.growth_rates, -0.2, 0.15)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 6])
def test_a_few_periods_of_a_square_wave_give_its_offset_and_odd_harmonics(seed):
    case = records.square_wave(np.random.default_rng(seed))
    table = jkoop.fit(case.y, case.dt).table()
    close(table.frequency[:4], [0, 0.25, 0.75, 1.25], 1e-3)
    close(table.amplitude[:3], [3, 8 / np.pi, 8 / 3 / np.pi], 0.01)
    harmonics = table.frequency[table.trusted].to_numpy()[1:] / 0.25
    assert table.trusted[:4].all() and (np.abs(harmonics % 2 - 1) < 0.01 * harmonics).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_spike_is_named_and_hides_nothing(seed):
    case = records.spike(np.random.default_rng(seed))
    with pytest.warns(jkoop.JkoopWarning, match="sample 995"):
        check_modes(jkoop.fit(case.y, case.dt), case)


@pytest.mark.parametrize("kind", ["fill value", "any size", "complex", "channels"])
def test_frequent_outliers_hide_nothing(kind):
    rng, rates = np.random.default_rng(0), np.array([-0.001 + 0.25j, 0.7j])
    y = np.exp(np.outer(np.arange(2000), rates)).sum(1) + 0.1 * noise(2000, complex_=True)
    y = {"complex": y, "channels": np.column_stack([y.real, y.imag])}.get(kind, y.real)
    outliers = -999 if kind == "fill value" else 10 ** rng.uniform(1.5, 4, y.shape)
    with pytest.warns(jkoop.JkoopWarning, match="spike"):
        model = jkoop.fit(np.where(rng.random(y.shape) < 0.02, outliers, y))
    assert len(trusted_waves(model)) == 2 and miss(model.eigenvalues, rates) < 1e-4


@pytest.mark.parametrize("periods", [[50], [50, 73]])
def test_pulses_with_a_period_are_signal(periods):
    y = sum(np.arange(1000) % period == 20 for period in periods) + 0.01 * noise(1000)
    y[555] = 1e4
    with pytest.warns(jkoop.JkoopWarning, match="spike at sample 555,"):
        assert miss(trusted_waves(jkoop.fit(y)).frequency, 1 / np.array(periods)) < 2e-4


def test_rare_counts_are_not_spikes():
    with pytest.warns(jkoop.JkoopWarning) as caught:
        jkoop.fit(np.random.default_rng(0).poisson(0.02, 1000))
    assert not any("spike" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("kind", ["chirp", "white noise"])
@pytest.mark.parametrize("seed", SEEDS)
def test_nothing_steady_is_said_so(kind, seed):
    t = np.arange(2000) * 0.01
    y = noise(2000, seed) if kind == "white noise" else chirp(t, 1, 20, 6) + 0.01 * noise(2000, seed)
    with pytest.warns(jkoop.JkoopWarning, match="No steady mode"):
        model = jkoop.fit(y, 0.01)
    assert Status.NO_STEADY_MODE in Status(int(model.status)) and trusted_waves(model).empty


@pytest.mark.parametrize(("length", "last", "spread"), [(1000, 6, 0.1), (2000, 2, 0.01), (3000, 1.5, 0)])
def test_no_part_of_any_chirp_is_trusted(length, last, spread):
    y = chirp(np.arange(length) * 0.01, 1, length * 0.01, last) + spread * noise(length)
    with pytest.warns(jkoop.JkoopWarning, match="No steady mode"):
        assert trusted_waves(jkoop.fit(y, 0.01)).empty


@pytest.mark.parametrize("kind", ["low-pass", "moving average"])
def test_filtered_noise_has_no_modes(kind):
    taps = butter(8, 0.2) if kind == "low-pass" else (np.ones(12), 1)
    with pytest.warns(jkoop.JkoopWarning, match="No steady mode"):
        jkoop.fit(lfilter(*taps, noise(15_000)))


def test_an_anti_aliasing_filter_adds_no_mode():
    y = sosfilt(cheby1(8, 0.05, 0.8, output="sos"), driven(seed=2) + 2 * noise(20_000, seed=3))
    found = trusted_waves(jkoop.fit(y + 1e-3 * noise(20_000, seed=4)))
    assert found.frequency.to_numpy() == pytest.approx([RATE.imag / (2 * np.pi)], 0.01)


def test_close_driven_modes_have_no_third_between_them():
    rng, rates = np.random.default_rng(1), [-0.015 + 0.8j, -0.02 + 0.87j]
    y = sum(records.oscillator(rate, 20_000, rng) for rate in rates)
    found = trusted_waves(jkoop.fit(y + 0.1 * y.std() * rng.normal(size=len(y))))
    assert len(found) == 2 and miss(found.growth_rate + 2j * np.pi * found.frequency, rates) < 0.005


def test_more_than_48_modes_and_an_oversampled_record():
    rates = 1j * np.linspace(0.1, 3, 30)
    model = jkoop.fit(tones(rates, 3000) + 0.05 * noise(3000))
    assert model.trusted.sum() == 60 and miss(model.eigenvalues, paired(rates)) < 1e-4
    slow = np.array([-2e-5 + 0.004j, -4e-5 + 0.0093j])
    model = jkoop.fit(tones(slow, 100_000) + 0.05 * noise(100_000))
    assert miss(model.eigenvalues[model.trusted], paired(slow)) < 1e-6 and model.delays > 1000


@pytest.mark.parametrize("rates", [[-0.012], [-0.004, -0.03], [-0.01, -0.06]])
def test_a_plain_decay_is_one_mode(rates):
    for seed in range(3):
        y = np.exp(np.outer(np.arange(900), rates)).sum(1) + 0.004 * noise(900, seed)
        found = np.sort(np.asarray(jkoop.fit(y).growth_rates))[::-1]
        np.testing.assert_allclose(found[np.abs(found) > 1e-9], rates, 0.03)


def test_decays_that_are_close_stay_apart_where_the_noise_allows():
    model = jkoop.fit(np.exp(np.outer(np.arange(900), [-0.01, -0.015])).sum(1) + 1e-5 * noise(900))
    assert miss(model.eigenvalues, [-0.01, -0.015]) < 1e-5


@pytest.mark.parametrize("length", range(12, 18))
def test_a_dozen_samples_are_enough(length):
    model = jkoop.fit(tones([-0.1 + 1.2j], length))
    assert miss(model.eigenvalues, [-0.1 + 1.2j]) < 1e-12 and model.trusted.all()


def test_a_trend_in_red_noise_is_followed_and_not_trusted():
    k = np.arange(860)
    y = 300 + 0.1 * k + 3 * np.cos(k / 2) + 0.2 * lfilter([1], [1, -0.97], noise(860))
    model = jkoop.fit(y[:800])
    assert rms(model.forecast(y[:800], 60) - y[800:]) < 2  # a level forecast misses by 3.5
    close(trusted_waves(model).frequency, [0.25 / np.pi], 1e-3)


@pytest.mark.parametrize("cure", CURES)
@pytest.mark.parametrize("kind", ["real", "complex", "channels", "float32", "trajectories"])
def test_the_past_gives_unbiased_damping(cure, kind):
    y, rank = driven(), 2
    if kind == "complex":
        y, rank = lfilter([1], [1, -np.exp(RATE)], noise(20_000, complex_=True)), 1
    y = {
        "channels": y[:, None] * [1, -2, 0.5] + 0.3 * noise((20_000, 3)),
        "float32": y.astype(np.complex64).real,
        "trajectories": np.split(y, 4),
    }.get(kind, y)
    model = jkoop.fit(y, delays=20, rank=rank, **cure)
    assert miss(model.eigenvalues, [RATE]) < 0.003 and model.trusted.all()


def test_instruments_match_dense_numpy():
    y = driven(2000)
    model = jkoop.fit(y, delays=10, rank=2, estimator=jkoop.Instrumental())
    w = np.asarray(model.coordinates(y))
    step = np.linalg.solve(w[:-11].T @ w[10:-1], w[:-11].T @ w[11:])
    assert miss(model.discrete_eigenvalues, np.linalg.eigvals(step)) < 1e-9


@pytest.mark.parametrize("cure", CURES)
def test_the_cures_are_saved_and_work_from_disk(cure, tmp_path, monkeypatch):
    y = driven(6000)
    model = jkoop.fit(y, delays=12, rank=2, **cure)
    jkoop.save(tmp_path / "model", model)
    loaded = jkoop.load(tmp_path / "model")
    assert loaded.estimator == "Instrumental" and (loaded.trusted == model.trusted).all()
    close(loaded.forecast(y, 5), model.forecast(y, 5), 1e-14)
    for module in ("streamed", "record"):
        monkeypatch.setattr(f"jkoop._data.{module}.PIECE_VALUES", 1024)
    np.save(tmp_path / "y.npy", y)
    mapped = jkoop.fit(np.load(tmp_path / "y.npy", mmap_mode="r"), delays=12, rank=2, **cure)
    close(mapped.eigenvalues, model.eigenvalues, 1e-8)


@pytest.mark.parametrize("cure", CURES)
def test_the_cures_agree_under_every_transform(cure):
    batch, direction = np.stack([driven(2000, seed) for seed in (0, 1)]), noise(2000, 2)

    def growth(y):
        return jkoop.fit(y, delays=12, rank=2, **cure).growth_rates[0]

    y = batch[0]
    close(jax.jit(jax.vmap(growth))(batch), [growth(y) for y in batch], 1e-7)
    slope = (growth(y + 1e-5 * direction) - growth(y - 1e-5 * direction)) / 2e-5
    close(jax.grad(growth)(y) @ direction, slope, 1e-5)
    mesh = jax.sharding.Mesh(np.array(jax.devices("cpu")), "time")
    close(growth(jax.device_put(y, jax.NamedSharding(mesh, jax.P("time")))), growth(y), 1e-7)
    grid = jkoop.sweep(driven(), delays=[12, 30], ranks=[2, 3], **cure)
    for i, delays in enumerate(grid.delays):
        close(grid[i, 0].eigenvalues, jkoop.fit(driven(), delays=delays, rank=2, **cure).eigenvalues, 1e-5)


@pytest.mark.parametrize(("name", "delays"), [("ambient", 100), ("driven_state", 2), ("late_onset", 400)])
def test_the_default_estimator_corrects_a_bias_that_a_named_one_keeps(name, delays):
    case = getattr(records, name)(np.random.default_rng(0))
    settings, rate = dict(delays=delays, rank=2), case.modes[0][1]
    assert jkoop.fit(case.y, case.dt, **settings).growth_rates[0] == pytest.approx(rate, 0.25)
    named = jkoop.fit(case.y, case.dt, **settings, estimator=jkoop.Regression())
    assert named.growth_rates[0] != pytest.approx(rate, 0.25)
    assert named.status == 0 and not named.trusted.any()


def test_no_oscillation_is_trusted_in_noise_or_chaos(lorenz):
    for seed in range(10):
        assert trusted_waves(jkoop.fit(noise(2000, seed), delays=20 + 20 * seed, rank=10)).empty
    assert trusted_waves(jkoop.fit(lorenz, 1e-3, delays=100, rank=15)).empty


def test_select_keeps_the_trusted_modes_whatever_dt_is():
    y = np.exp(-0.002 * np.arange(1500)) * np.cos(0.4 * np.arange(1500)) + 0.02 * noise(1500)
    for dt in (1e-6, 1e3):
        kept = jkoop.fit(y, dt, delays=100, rank=6).select(trusted=True)
        close(kept.eigenvalues * dt, [-0.002 + 0.4j, -0.002 - 0.4j], 1e-3)
        close(kept.damping_ratios, [0.005, 0.005], 0.03)


@pytest.mark.parametrize("delays", [8, 200, 600])
def test_a_damped_modes_amplitude_is_its_rms(delays):
    t = np.arange(2000) * 1e-3
    model = jkoop.fit(np.exp(-14 * t) * np.cos(2 * np.pi * 170 * t), 1e-3, delays=delays, rank=2)
    close(model.amplitudes, [rms(np.exp(-14 * t)) / 2] * 2, 0.01)


def test_tied_pairs_stay_side_by_side():
    k = np.arange(300)
    speeds = np.asarray(jkoop.fit(np.cos(0.2 * k) + np.sin(0.9 * k), delays=20, rank=4).eigenvalues.imag)
    close(speeds[1::2], -speeds[::2], 1e-9)


def test_the_bridge_has_its_six_modes(data):
    file = loadmat(data / "bridge.mat")
    found = trusted_waves(jkoop.fit(file["rz"].T, 1 / 15)).sort_values("frequency")
    np.testing.assert_allclose(2 * np.pi * found.frequency, np.sort(file["wn"].ravel()), 0.025)
    np.testing.assert_allclose(found.damping_ratio, 0.005, atol=0.002)


def test_the_cavity_and_the_tides(data):
    file = loadmat(data / "cavity.mat")
    model = jkoop.fit(np.column_stack([file["G"][1], file["KE"].ravel()])[:6500], 0.1)
    errors = np.abs(np.asarray(model.eigenvalues.imag)[:, None] - file["KnownFreq"].ravel()).min(0)
    assert (errors < 5e-3).sum() >= 25
    tides = jkoop.fit(jkoop.read(data / "tides_la_jolla_2018.csv", "Verified (ft)"))
    assert worst_period(trusted_waves(tides).period) < 1e-4


def test_the_spectral_measure_of_a_tone_in_an_autoregression():
    dt, taps, frequencies = 0.1, np.poly(np.exp(paired([-0.1 + 1j]))).real, np.linspace(-5, 5, 401)
    y = 2 + 3 * np.cos(0.4 * np.arange(40_000)) + lfilter([1], taps, noise(40_000))
    measure = jkoop.spectral_measure(y, dt, frequencies)
    close(measure.line_frequencies, np.array([-0.4, 0, 0.4]) / (2 * np.pi * dt), 1e-4)
    close(measure.line_powers, [2.25, 4, 2.25], 0.02)
    exact = dt / np.abs(np.polyval(taps, np.exp(2j * np.pi * frequencies * dt))) ** 2
    np.testing.assert_allclose(measure.density, exact, 0.1)
    ax = jkoop.plot.spectral_measure(measure)
    close(ax.lines[0].get_ydata(), measure.density, 1e-12)
    with pytest.raises(ValueError, match="up to 5"):
        jkoop.spectral_measure(y, dt, [6])


def test_the_spectral_measure_adds_up_over_complex_channels_with_gaps():
    source = lfilter([1], [1, -0.8j], noise(20_000, complex_=True))
    y = np.column_stack([source, 50 * np.roll(source, 3) + 90 * np.exp(-0.7j * np.arange(20_000))])
    y[5000:5100] = np.nan
    measure = jkoop.spectral_measure(y)
    close(
        np.trapezoid(measure.density, measure.frequencies) + measure.line_powers.sum(), 2 * rms(y) ** 2, 0.02
    )
    close(measure.frequencies[measure.density.argmax()], 0.25, 0.1)


def test_the_pseudospectrum_of_tones_is_the_distance_to_their_eigenvalues():
    rates, points = 2j * np.pi * np.array([0.05, -0.125]), noise((3, 4), complex_=True) / 3
    model = jkoop.fit(tones(rates, 420, real=False), 0.5, delays=20, rank=2)  # 400 steps: whole periods
    exact = np.abs(np.exp(points[..., None] * 0.5) - np.exp(rates)).min(-1)
    close(model.pseudospectrum(points), exact, 1e-9)
    ax = jkoop.plot.pseudospectrum(model)
    close(np.sort(ax.lines[0].get_xdata()), [-0.25, 0.1], 1e-9)


def test_the_pseudospectrum_of_white_noise_is_that_of_a_shift():
    with warnings.catch_warnings(action="ignore"):
        model = jkoop.fit(noise(200_000), delays=8, rank=8)
    close(model.pseudospectrum([0.3j, 2j]), [2 * np.sin(np.pi / 18)] * 2, 0.02)


@pytest.mark.parametrize("settings", [{}, {"delays": 40, "rank": 2}, {"delays": 20, "rank": 2} | CURES[1]])
def test_a_driven_modes_interval_has_the_width_of_its_sampling_error(settings):
    y = driven(8000)
    with warnings.catch_warnings(action="ignore"):
        model = jkoop.fit(y, **settings)
    low, high = jkoop.bootstrap(model, y, draws=60).intervals.growth_rates[0]
    assert low < RATE.real < high < 0
    assert high - low == pytest.approx(2 * 1.645 * np.sqrt(0.02 / 8000), 0.4)


def test_a_tones_interval_in_red_noise_follows_the_noise_at_its_frequency():
    speeds, k = np.array([0.15, 2.0]), np.arange(3000)
    y = np.cos(np.outer(k, speeds)).sum(1) + 0.1 * lfilter([1], [1, -0.9], noise(3000))
    model = jkoop.bootstrap(jkoop.fit(y), y, draws=100)
    nearest = np.abs(np.asarray(model.eigenvalues.imag)[:, None] - speeds).argmin(0)
    widths = 2 * np.pi * np.diff(np.asarray(model.intervals.frequencies)[nearest])[:, 0]
    cramer_rao = np.sqrt(24 / 3000**3) * 0.1 / np.abs(1 - 0.9 * np.exp(1j * speeds))
    np.testing.assert_allclose(widths, 2 * 1.645 * cramer_rao, 0.3)


def test_bootstrap_warns_of_unresolved_modes():
    y = tones([0.5j, 0.504j], 2000) + 0.02 * noise(2000)
    with pytest.warns(jkoop.JkoopWarning, match="does not resolve"):
        jkoop.bootstrap(jkoop.fit(y), y, draws=5)


def test_bootstrap_and_refine_accept_the_short_trajectories_that_fit_does():
    y = [np.cos(0.3 * np.arange(n) + n) + 0.1 * noise(n, seed=n) for n in (400, 12, 300, 3)]
    model, error = jkoop.fit(y), 0.1 * np.sqrt(24 / (400**3 + 300**3))  # the Cramér–Rao bound
    assert model.delays > 12 and miss(jkoop.refine(model, y).eigenvalues, [0.3j]) < 4 * error
    for block in (None, 5):
        low, high = jkoop.bootstrap(model, y, draws=99, block=block).intervals.growth_rates[0]
        assert high - low == pytest.approx(2 * 1.645 * error, 0.4)


def test_bootstrap_keeps_a_borrowed_basis():
    """Borrowed filters keep their own eigenvalues, so noise cannot move them, as it would a fresh SVD's."""
    basis, y = jkoop.fit(tones([0.5j], 400), delays=30, rank=2).basis, tones([0.5j], 400) + 0.3 * noise(400)
    intervals = jkoop.bootstrap(jkoop.fit(y, basis=basis), y, draws=20).intervals
    assert np.diff(intervals.frequencies).max() < 1e-9


@pytest.mark.parametrize("seed", range(6))
def test_no_mode_of_the_noise_outranks_the_tones(seed):
    """Spare rank gives modes that die within a few samples, though their shapes fill the window."""
    y = tones([0.07j, 0.3j, 0.8j], 6000, seed=seed) + 0.3 * noise(6000, seed)
    model = jkoop.fit(y, delays=300, rank=24)
    assert model.trusted[:6].all() and model.amplitudes[6:].max() < 0.3


def test_no_settings_puts_the_largest_coordinates_first():
    k = np.arange(2000)
    y = np.exp(-0.006 * k) * np.cos(0.2 * k) + 0.6 * np.exp(-0.009 * k) * np.sin(0.52 * k)
    model = jkoop.fit(y + 0.01 * np.random.default_rng(0).normal(size=2000))
    norms = np.linalg.norm(model.coordinates(y), axis=0)
    assert (np.diff(model.singular_values) <= 0).all()
    assert np.allclose(model.singular_values / model.singular_values[0], norms / norms[0], rtol=0.01)
    assert np.allclose(model.forecast(y[: model.delays], 50), y[model.delays :][:50], atol=1e-3)


@pytest.mark.parametrize("middle", [0.3, 0.45, 0.6])
def test_a_trend_far_above_the_noise_hides_no_tone(middle):
    rates, trend = np.array([0.79j, 1.5j]), 25 * np.tanh(8 * (np.arange(1500) / 1500 - middle))
    found = trusted_rates(jkoop.fit(trend + 0.5 * tones(rates, 1500) + 0.002 * noise(1500)))
    assert miss(found, paired(rates)) < 1e-5 and (np.abs(found.imag) > 0.02).sum() == 4


@pytest.mark.parametrize("rate", [-0.015, -0.1])
def test_a_driven_relaxation_gives_its_rate_and_forecasts(rate):
    state = lfilter([1], [1, -np.exp(rate)], noise(12_000)) * np.sqrt(1 - np.exp(2 * rate))
    y, error = 5 + state + 0.1 * noise(12_000, 1), np.sqrt(-2 * rate / 12_000)  # the Cramér–Rao bound
    model = jkoop.fit(y)
    assert model.rank == 1 and model.trusted.all() and miss(trusted_rates(model), [rate]) < 3 * error
    assert model.standard_errors.growth_rates[0] == pytest.approx(error, 0.6)
    low, high = jkoop.bootstrap(model, y, draws=39).intervals.growth_rates[0]
    assert high - low == pytest.approx(2 * 1.645 * error, 0.6)
    ends = np.arange(100, len(y), 100)
    errors = np.array([model.forecast(y[:end], 3)[-1] - y[end + 2] for end in ends])
    assert rms(errors) < 1.3 * np.sqrt(1.01 - np.exp(6 * rate))


@pytest.mark.parametrize("drive", [False, True])
def test_a_trend_that_parts_the_ends_hides_no_mode(drive):
    rate, trend = RATE if drive else 0.6j, 1000 * np.tanh(6 * (np.arange(3000) / 3000 - 0.4))
    y = trend + (driven(3000) if drive else tones([rate], 3000)) + 0.02 * noise(3000)
    assert miss(trusted_rates(jkoop.fit(y)), paired([rate])) < (0.01 if drive else 1e-5)
