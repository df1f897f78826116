"""Van der Pol on its limit cycle: the spectrum against the FFT, and the frequency shift."""

import numpy as np

import jkoop

from ._common import BLUE, GREY, RED, expecting_trouble, panels, van_der_pol, worst_miss


def run(quick):
    dt = 0.02 if quick else 0.001
    mus, widths = ((1,), (3,)) if quick else ((0.1, 0.5, 1, 3), (0.2, 1, 1.5, 3))
    figure, axes = panels(len(mus), len(widths) + 1, squeeze=False)
    errors, ranks, speeds = {}, {}, {}
    for row, mu in zip(axes, mus, strict=True):
        x, omega = van_der_pol(float(mu), dt, round(100 / dt) + 1)
        taper = np.blackman(len(x))
        amplitudes = 2 * np.abs(np.fft.rfft(x * taper, 8 * len(x))) / taper.sum()
        grid = 2 * np.pi * np.fft.rfftfreq(8 * len(x), dt)
        for ax, width in zip(row, widths, strict=False):
            with expecting_trouble():
                model = jkoop.fit(x, dt, tau=width / 2, rank=20)
            cell = f"mu {mu}, 2tau {width}"
            errors[cell], ranks[cell] = (
                worst_miss(model.eigenvalues, [1j * omega, 3j * omega, 5j * omega]),
                model.rank,
            )
            ax.semilogy(grid[grid < 12], amplitudes[grid < 12], color=BLUE, label="FFT")
            ax.vlines(np.abs(model.eigenvalues.imag), 1e-7, 4, RED, "--", linewidth=1, label="Im λ")
            ax.set(xlim=(0, 12), ylim=(1e-7, 4), xlabel="ω", ylabel="amplitude")
            ax.set_title(f"μ = {mu}, 2τ = {width}, rank {model.rank}")
        speeds[mu] = {"fitted": np.abs(model.eigenvalues.imag).min(), "zero crossings": omega}
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper left", ncols=2)

    for ax in axes[:, -1]:
        ax.remove()
    shift, small = figure.add_subplot(axes[0, 0].get_gridspec()[:, -1]), np.linspace(0, 3, 100)
    shift.plot(small, 1 - small**2 / 16, color=BLUE, label="1 − μ²/16, for small μ")
    shift.plot(small, 1 + 7 * small**2 / 16, ":", color=GREY, label="the paper's 1 + 7μ²/16")
    true = [speed["zero crossings"] for speed in speeds.values()]
    shift.plot(mus, true, "s", color="black", fillstyle="none", markersize=10, label="true ω")
    shift.plot(mus, [speed["fitted"] for speed in speeds.values()], "o", color=RED, label="fitted, 2τ = 3")
    shift.set(xlabel="μ", ylabel="fundamental ω", ylim=(0.5, 1.4), title="Frequency shift")
    shift.legend(loc="lower left")
    return figure, {"worst error of three harmonics": errors, "rank held": ranks, "frequency": speeds}
