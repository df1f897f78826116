import jax
import numpy as np
import pytest

import jkoop
from jkoop import Status

from ..support import close, miss, noise, rms, tones

RATES = np.array([0.11j, 0.31j, 0.8j])
Y = tones(RATES, 3000) + 0.2 * noise(3000)


def sweep(y=Y, delays=(40, 90, 160), ranks=(2, 6, 8), **settings):
    return jkoop.sweep(y, 0.5, delays=delays, ranks=ranks, **settings)


@pytest.fixture(scope="module")
def grid():
    return sweep()


@pytest.mark.parametrize("cell", [(0, 1), (2, 0)])
def test_cells_equal_single_fits(grid, cell):
    single = jkoop.fit(Y, 0.5, delays=grid.delays[cell[0]], rank=grid.ranks[cell[1]])
    for name in ("eigenvalues", "singular_values", "amplitudes", "residuals"):
        close(getattr(grid, name)[cell][: single.rank], getattr(single, name), 1e-6)
        assert np.isnan(getattr(grid, name)[cell][single.rank :]).all()
    close(grid.closure_error[cell], single.closure_error, 1e-6)
    close(grid.antisymmetry_defect[cell], single.antisymmetry_defect, 1e-4)
    close(grid[cell].forecast(Y, 30), single.forecast(Y, 30), 1e-6)
    assert grid.status[cell] == 0


def test_smooth_records_keep_their_weak_components(lorenz):
    y = lorenz[:20_000]
    grid = jkoop.sweep(y, 1e-3, delays=[100, 300], ranks=[5, 11])
    assert miss(grid.eigenvalues[0, 1], jkoop.fit(y, 1e-3, delays=100, rank=11).eigenvalues) < 1e-6 * 50


def test_other_values_with_the_same_shapes_compile_nothing(grid, caplog):
    with jax.log_compiles():
        other = sweep(delays=(25, 160, 77), ranks=(8, 3, 4))
    assert "Compiling" not in caplog.text
    close(other.eigenvalues[1, 0], grid.eigenvalues[2, 2], 1e-9)


def test_best_is_the_smallest_of_the_equals(grid):
    best = grid.best()
    assert best.rank == 6 and "held-out" in best.notes[0]
    assert rms(best.forecast(Y, 50) - tones(RATES, 3050)[3000:]) < 0.1
    assert grid.forecast_error[grid.best_cell()] == pytest.approx(0.2, 0.1)
    assert (
        grid.table().shape[0] == 9 and "3 windows × 3 ranks" in repr(grid) and "<table>" in grid._repr_html_()
    )


def test_padding_never_shows_as_a_mode():
    grid = sweep(tones(RATES[:1], 3000))
    assert (np.isfinite(grid.eigenvalues).sum(-1) == 2).all()
    assert (np.asarray(grid.status) == [0, Status.RANK_REDUCED, Status.RANK_REDUCED]).all()
    assert grid.best_cell() == (0, 0)


def test_the_future_does_not_leak_in():
    y = noise(3000, seed=3)
    grid = sweep(y)
    assert grid.forecast_error.min() > 0.99 * grid.mean_error
    # A model that has seen nothing after the cut is linear in what comes there.
    louder = sweep(np.where(np.arange(3000) < grid.cut, y, 5 * y))
    close(louder.forecast_error, 5 * grid.forecast_error, 1e-9)


def test_a_failing_cell_leaves_the_rest_whole():
    y = tones(RATES[:2], 120, channels=2, real=False)
    with pytest.warns(jkoop.JkoopWarning, match="do not fit"):
        grid = sweep(y, delays=[10, 500], ranks=[2])
    assert miss(grid.eigenvalues[0, 0], RATES[:2] / 0.5) < 1e-9
    assert np.isnan(grid.eigenvalues[1]).all() and grid.status[1, 0] & Status.TOO_FEW_WINDOWS.value
    assert grid.best().delays == 10


def test_analytic_bases_and_many_channels():
    y = tones(RATES / 4, 600, channels=2)
    settings = {"basis": jkoop.Legendre(), "estimator": jkoop.Regression()}
    grid = jkoop.sweep(y, 0.5, taus=[3.1, 9], ranks=[2, 4], **settings)
    single = jkoop.fit(y, 0.5, tau=3.1, rank=4, **settings)
    close(grid.eigenvalues[0, 1], single.eigenvalues, 1e-8)
    close(grid[0, 1].forecast(y, 5), single.forecast(y, 5), 1e-8)


def test_chunks_give_the_same_grid_and_show_progress(grid, capsys):
    close(sweep(memory=1, progress=True).eigenvalues[:, :2], grid.eigenvalues[:, :2], 1e-7)
    assert "windows" in capsys.readouterr().err


def test_a_study_over_a_systems_parameter_is_one_call():
    def study(mu):
        x = jkoop.simulate(jkoop.systems.VanDerPol(mu), [2.0, 0.0], 0.1, 600, transient=100.0)[:, 0]
        return jkoop.sweep(x, 0.1, delays=[40, 70], ranks=[10, 16])

    grids = jax.vmap(study)(np.array([0.5, 1.0]))
    close(grids.eigenvalues[:, 1, 1, 0].imag, [0.9847209769, 0.9429558475], 1e-6)


@pytest.mark.parametrize(
    "settings, message",
    [({"taus": [1]}, "either"), ({"ranks": []}, "at least one"), ({"holdout": 1}, "between 0 and 1")],
)
def test_bad_arguments(settings, message):
    with pytest.raises(ValueError, match=message):
        sweep(**settings)


def test_a_huge_grid_is_refused_at_once():
    with pytest.raises(jkoop.TooLargeError, match="GB"):
        jkoop.sweep(np.ones(10**6), delays=range(10**5, 10**5 + 2000), ranks=[2000])


def test_a_gap_under_jit_is_flagged_and_its_stretches_can_be_swept():
    y = np.cos(0.3 * np.arange(300))
    y[50] = np.nan
    study = jax.jit(lambda y: jkoop.sweep(y, delays=[10, 20], ranks=[2]))
    grid = study(y)
    assert np.isnan(grid.eigenvalues).all() and (grid.status & Status.BAD_INPUT.value).all()
    close(np.abs(study([y[:50], y[51:]]).eigenvalues.imag), np.full((2, 1, 2), 0.3), 1e-9)
