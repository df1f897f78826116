"""A stream against one fit to the same samples, and against planted changes."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import jkoop

from ..support import close, hankel, miss, noise, paired, tones

SIZES, LENGTH = dict(delays=20, rank=4), 3000
RATES = np.array([0.3j, 0.8j - 1e-3])
Y = tones(RATES, LENGTH) + 0.1 * noise(LENGTH)
DRIVEN = lfilter([1], np.poly(np.exp([-0.02 + 0.6j, -0.02 - 0.6j])), noise(40_000)).real
RECORDS = {
    "tones": (Y, SIZES),
    "gaps": (
        np.where(np.isin(np.arange(LENGTH), [0, 7, 500, 522, 560, 561, 1000, LENGTH - 30]), np.nan, Y),
        SIZES,
    ),
    "fine": (tones([0.05j, 0.11j], LENGTH) + 0.01 * noise(LENGTH), dict(delays=100, rank=4)),
    "driven": (DRIVEN, dict(delays=20, rank=2)),
    "complex channels": (
        tones(RATES, LENGTH, 3, real=False) + 0.1 * noise((LENGTH, 3)),
        dict(delays=6, rank=2),
    ),
    "growing past overflow": (
        1e150 * (tones([0.3j + 0.004], LENGTH) + noise(LENGTH)),
        dict(delays=20, rank=2),
    ),
}
DATES = pd.date_range("2020-01-01", periods=LENGTH, freq="h")


def streamed(chunks, dt=0.5, **settings):
    return functools.reduce(jkoop.Stream.update, chunks, jkoop.Stream(dt, **settings))


def same(model, wanted):
    close(model.eigenvalues, wanted.eigenvalues, 1e-8)
    close(model.amplitudes, wanted.amplitudes, 1e-8)
    assert model.estimator == wanted.estimator and (model.trusted == wanted.trusted).all()


@pytest.mark.parametrize("name", RECORDS)
def test_however_it_is_cut_a_stream_is_one_fit(name):
    y, sizes = RECORDS[name]
    wanted = jkoop.fit(y, 0.5, **sizes)
    for cuts in (
        [],
        [1, 2, 2, 9, 501, 502, 521, 523, 600],
        np.sort(np.random.default_rng(0).integers(len(y), size=40)),
    ):
        model = streamed(np.split(y, cuts), **sizes).model()
        same(model, wanted)
        close(model.standard_errors.growth_rates, wanted.standard_errors.growth_rates, 0.05)
    assert name != "driven" or abs(model.growth_rates[0] * 0.5 + 0.02) < 0.002


@pytest.mark.parametrize("name", ["gaps", "driven"])
def test_merged_streams_are_a_fit_to_the_list_and_can_go_on(name):
    y, sizes = RECORDS[name]
    runs = [y[:1000], 3 * y[1000:1700], y[1700:]]
    first, second, third = (streamed([run], **sizes) for run in (*runs[:2], runs[2][:100]))
    same(first.merge(second.merge(third)).update(runs[2][100:]).model(), jkoop.fit(runs, 0.5, **sizes))


def test_forgetting_weights_each_window_by_its_age():
    model = streamed(np.array_split(Y, 7), **SIZES, memory=100.0).model()
    weights = np.exp(-0.5 / 100 * np.arange(LENGTH - 19))[::-1]
    close(model.singular_values, np.linalg.svd(hankel(Y, 20) * weights**0.5)[1][:4], 1e-10)


def test_with_a_memory_it_follows_a_step_in_frequency_and_in_damping():
    rates = [-0.02 + 0.6j, -0.06 + 0.9j]
    stream = jkoop.Stream(delays=10, rank=2, memory=4000)
    for seed, rate in enumerate(rates):
        y = lfilter([1], np.poly(np.exp([rate, np.conj(rate)])), noise(40_000, seed)).real
        stream = functools.reduce(jkoop.Stream.update, np.split(y, 20), stream)
        found = stream.model().eigenvalues[0]
        assert abs(found.imag - rate.imag) < 0.01 and abs(found.real / rate.real - 1) < 0.25


def test_scan_vmap_and_grad():
    def eigenvalues(y):
        empty = jkoop.Stream(0.5, **SIZES)
        return (
            jax.lax.scan(lambda stream, chunk: (stream.update(chunk), None), empty, y.reshape(100, -1))[0]
            .model()
            .eigenvalues
        )

    ys, nudge = np.stack([Y, RECORDS["gaps"][0]]), 1e-5 * noise(LENGTH, 1)
    slopes, found = jax.jit(jax.vmap(jax.grad(lambda y: ((e := eigenvalues(y))[0].imag, e), has_aux=True)))(
        ys
    )
    for y, slope, rates in zip(ys, slopes, found, strict=True):
        plain, above, below = (jkoop.fit(y + n * nudge, 0.5, **SIZES).eigenvalues for n in (0, 1, -1))
        close(rates, plain, 1e-8)
        close(slope @ nudge, (above - below)[0].imag / 2, 1e-4)


def test_it_does_not_grow_and_is_saved(tmp_path):
    half = streamed([pd.DataFrame({"u": Y[:1500]}, DATES[:1500])], pd.Timedelta("1h"), **SIZES)
    jkoop.save(tmp_path / "stream", half)
    rest = pd.DataFrame({"u": Y[1503:]}, DATES[1503:])
    whole = jkoop.load(tmp_path / "stream").update(rest[:1]).update(rest[1:])
    assert jax.tree.map(np.shape, whole.seen) == jax.tree.map(np.shape, half.seen)
    assert whole.model().time_unit == "hour" and "2,959 windows" in repr(whole)
    same(
        whole.model(), jkoop.fit(np.where(np.isin(np.arange(LENGTH), [1500, 1501, 1502]), np.nan, Y), **SIZES)
    )


def test_summed_products_lose_what_is_under_their_floor():
    y = tones([0.3j], 500) + 1e-10 * tones([0.8j], 500)
    with pytest.warns(jkoop.JkoopWarning, match="only 2 coordinates"):
        assert miss(streamed([y], 1.0, **SIZES).model().eigenvalues, paired([0.3j])) < 1e-9


@pytest.mark.parametrize(
    "chunk, message",
    [
        (np.ones((5, 2)), "1 real channels"),
        (np.ones(5) * 1j, "1 real channels"),
        (np.array([1, np.inf]), "infinite"),
        (pd.DataFrame({"v": Y[:5]}, DATES[100:105]), "columns"),
        (pd.Series(Y[:5], DATES[99:104]), "go back"),
        (pd.Series(Y[:5], DATES[100:110:2]), "step"),
        (pd.Series(Y[:5], DATES[100:105] + pd.Timedelta("30min")), "another grid"),
        (pd.Series(Y[:50], pd.date_range(DATES[100], periods=50, freq="66min")), "step"),
        (pd.Series(Y[:5], np.arange(5.0)), "one kind"),
    ],
)
def test_a_bad_chunk_is_refused_and_leaves_the_stream_as_it_was(chunk, message):
    stream = streamed([pd.DataFrame({"u": Y[:100]}, DATES[:100])], 1.0, **SIZES)
    with pytest.raises(ValueError, match=message):
        stream.update(chunk)
    same(stream.update(pd.Series(Y[100:], DATES[100:])).model(), jkoop.fit(Y, **SIZES))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: streamed([Y[:20]], **SIZES).model(), "21 samples in a row"),
        (lambda: jkoop.Stream(**SIZES, memory=5), "at least the window"),
        (lambda: streamed([pd.Series(Y[:9], 0.2 * np.arange(9))], **SIZES), "step of 0.5"),
        (lambda: streamed([Y], **SIZES).merge(streamed([Y], 1.0, **SIZES)), "differ in dt"),
        (lambda: jkoop.Stream(delays=10**6, rank=2), "memory map"),
    ],
)
def test_misuse(call, message):
    with pytest.raises((ValueError, jkoop.TooLargeError), match=message):
        call()


def test_an_update_keeps_no_earlier_stream_alive():
    stream, chunk = jkoop.Stream(delays=10, rank=2), np.cos(0.3 * np.arange(2000))
    counts = []
    for _ in range(20):
        stream = stream.update(chunk)
        counts.append(len(jax.live_arrays()))
    assert counts[-1] <= counts[3]
