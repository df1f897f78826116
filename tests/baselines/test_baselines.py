import jax.numpy as jnp
import numpy as np
import pytest

import jkoop
from jkoop import baselines

from ..support import close, miss, noise, paired, tones

RATES = np.array([0.3j, -0.01 + 0.9j])


@pytest.mark.filterwarnings("ignore:Input data condition")
def test_dmd_and_hodmd_match_pydmd():
    pydmd = pytest.importorskip("pydmd")

    y = tones(RATES, 200, 6) + 0.05 * noise((200, 6))
    ours, theirs = baselines.dmd(y, rank=4), pydmd.DMD(svd_rank=4, exact=True).fit(y.T)
    assert miss(ours.discrete_eigenvalues, theirs.eigs) < 1e-10
    for value, mode in zip(ours.discrete_eigenvalues, ours.modes, strict=True):
        ratio = mode / theirs.modes[:, np.abs(theirs.eigs - value).argmin()]
        close(ratio, ratio[0], 1e-8)
    theirs = pydmd.HODMD(svd_rank=4, exact=True, d=5, svd_rank_extra=-1).fit(y.T)
    assert miss(baselines.hodmd(y, delays=5, rank=4).discrete_eigenvalues, theirs.eigs) < 1e-10


@pytest.mark.parametrize("method", [baselines.hodmd, baselines.era])
def test_delay_baselines_are_exact_on_tones(method, tmp_path):
    y = tones(RATES, 220)
    result = method(y[:200], 0.5, delays=10)
    assert miss(result.eigenvalues, paired(RATES) / 0.5) < 1e-10
    assert result.residuals.max() < 1e-10
    close(result.amplitudes, jkoop.fit(y[:200], 0.5, delays=10, rank=4).amplitudes, 5e-2)
    jkoop.save(tmp_path / "model", result)
    close(jkoop.load(tmp_path / "model").forecast(y[:200], 20), y[200:], 1e-9)


def test_edmd_closes_a_nonlinear_system_with_the_right_observables():
    """x′ = −0.1x and y′ = −(y − x²) is linear in (x, y, x²)."""
    t = 0.1 * np.arange(120)
    states = np.stack([np.exp(-0.1 * t), 1.25 * np.exp(-0.2 * t) + np.exp(-t)], 1)
    result = baselines.edmd(states[:100], 0.1, observables=lambda x: jnp.append(x, x[0] ** 2))
    assert miss(result.eigenvalues, [-0.1, -0.2, -1]) < 1e-9
    close(result.forecast(states[:100], 20), states[100:], 1e-9)
    assert sorted(baselines.Monomials(2)(jnp.array([2.0, 3.0]))) == [1, 2, 3, 4, 6, 9]
