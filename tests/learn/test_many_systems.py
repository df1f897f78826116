import numpy as np
import pytest

import jkoop
from jkoop.losses import forecast_each

from ..support import close, hankel, noise, rms, tones

YS = [
    tones([speed * 1j], 150, seed=seed) + 0.1 * noise(150, seed) for seed, speed in enumerate((0.2, 0.4, 0.3))
]
YS = [YS[0], 100 * YS[1][:120], np.where(np.arange(150) == 70, np.nan, YS[2]), YS[0][:14]]
SIZES = dict(delays=10, rank=2, horizon=3, validation=0)


def dense_loss(filters):
    taps, errors = np.asarray(filters.samples[:, 0]), []
    for y in YS[:3]:  # the last is too short to count
        rows = hankel(y, 13)
        now = taps.T @ rows[:10]
        step = taps.T @ rows[1:11] @ np.linalg.pinv(now)
        ahead = [taps[-1] @ np.linalg.matrix_power(step, lead) @ now for lead in (1, 2, 3)]
        errors.append(rms(ahead - rows[10:]) ** 2)
    return np.exp(np.log(errors).mean()) / rms(np.hstack([hankel(y, 13) for y in YS])) ** 2


@pytest.mark.parametrize("loss", [forecast_each, lambda *given: 1.0 * forecast_each(*given)])
def test_the_loss_is_the_geometric_mean_of_each_systems_own_regression(loss):
    run = jkoop.learn(YS, **SIZES, loss=loss, steps=20)
    close(run.losses.min(), dense_loss(run.model.basis), 1e-8)
    assert run.losses.min() < 0.5 * dense_loss(run.svd_model.basis)


def test_systems_too_short_for_a_regression_are_refused():
    with pytest.raises(ValueError, match="17 samples in a row"):
        jkoop.learn([y[:15] for y in YS], **SIZES, loss=forecast_each)
