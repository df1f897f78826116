"""`fit(y, dt, max_rank=r)` against planted modes."""

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import jkoop
from jkoop import Status

from ..support import close, miss, noise, paired, tones, trusted_rates

K = np.arange(400)
RATES = np.array([0.3j - 0.004, 0.8j, 1.7j - 0.03, 2.4j + 0.002])
FREE = [tones(RATES[: count + 1], 400, seed=count) + 0.03 * noise(400, count) for count in range(4)]
RING = tones([0.5j - 0.01], 400)
BROKEN = {
    "late onset": np.roll(RING * (K < 300), 100),
    "a second blow": RING + np.roll(RING * (K < 200), 200),
    "driven": lfilter([0.1], [1, -1.96 * np.cos(0.5), 0.96], noise(400, 5)),
}
BROKEN = {name: y + 0.01 * noise(400) for name, y in BROKEN.items()} | {"padded": FREE[1] * (K < 350)}


def fit(y, rank=6):
    return jkoop.fit(y, 0.5, max_rank=rank)


@pytest.mark.filterwarnings("ignore::jkoop.JkoopWarning")
def test_a_batch_chooses_each_records_modes_as_a_loop_does():
    ys = np.stack([*FREE, 7 + FREE[0], noise(400), *BROKEN.values()])
    models = jax.jit(jax.vmap(fit))(ys)
    assert models.trusted.sum(1).tolist() == [2, 4, 6, 6, 3, 0, 0, 0, 0, 0]
    assert np.isnan(models.eigenvalues).sum(1)[:5].tolist() == [4, 2, 0, 0, 3]
    assert models.status[:6].tolist() == [0, 0, 0, Status.RANK_EXCEEDED, 0, Status.NO_STEADY_MODE]
    assert (models.status[6:] & Status.BIASED.value).all()
    close(models.largest_growth_rate[np.array([0, 1, 3, 4, 5])], [-0.008, 0, 0.004, -0.008, np.nan], 0.05)
    for y, model in zip(ys[:5], models, strict=False):
        alone = fit(y)
        close(model.eigenvalues, alone.eigenvalues, 1e-9)
        close(model.standard_errors.growth_rates, alone.standard_errors.growth_rates, 1e-3)
    close(models[1].forecast(FREE[1][:300], 20), FREE[1][300:320], 0.1)


@pytest.mark.parametrize("count", range(4))
def test_the_rates_are_those_of_the_search(count):
    model, searched = fit(FREE[count], 10), jkoop.fit(FREE[count], 0.5)
    assert miss(0.5 * trusted_rates(model), paired(RATES[: count + 1])) < 2e-3
    assert miss(trusted_rates(model), trusted_rates(searched)) < 2 * np.nanmax(
        model.standard_errors.growth_rates
    )


@pytest.mark.parametrize(
    "y, rates",
    [
        (tones(RATES[:3], 400), paired(RATES[:3])),
        (tones(RATES[:2], 400, 3, real=False) + 0.03 * noise((400, 3), complex_=True), RATES[:2]),
        (np.where(noise(400, 9) > 1.3, np.nan, FREE[1]), paired(RATES[:2])),
        ([FREE[1][:250], FREE[1][200:]], paired(RATES[:2])),
        (0.2 * np.cos(2 * K) + lfilter([0.2], [1, -0.95], noise(400)), [2j, -2j]),
        (FREE[0] + 0.01 * K, paired(RATES[:1])),
    ],
    ids=["clean", "complex channels", "gaps", "trajectories", "red noise", "a trend"],
)
def test_other_records(y, rates):
    found = 0.5 * trusted_rates(fit(y))
    assert len(found) == len(rates) and miss(found, rates) < 2e-3


def test_a_plain_call_says_what_a_status_does_and_is_saved(tmp_path):
    with pytest.warns(jkoop.JkoopWarning, match="more than max_rank = 3"):
        assert fit(FREE[1], 3).trusted.tolist() == [True, True, False]
    with pytest.warns(jkoop.JkoopWarning, match="driven or has breaks"):
        fit(BROKEN["a second blow"])
    jkoop.save(tmp_path / "model", fit(FREE[0]))
    close(jkoop.load(tmp_path / "model").refit(FREE[2]).eigenvalues, fit(FREE[2]).eigenvalues, 0)


@pytest.mark.parametrize(
    "settings, message",
    [
        (dict(max_rank=101), "at least 404 samples"),
        (dict(max_rank=0), "at least 1"),
        (dict(max_rank=4, basis=jkoop.Legendre()), "Leave basis"),
        (dict(max_rank=4, delays=20), "max_rank alone"),
    ],
)
def test_misuse(settings, message):
    with pytest.raises(ValueError, match=message):
        jkoop.fit(FREE[0], **settings)
