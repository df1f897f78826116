"""A record's spectral measure, split into lines and a density."""

from __future__ import annotations

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._choose.search.identify import Identified, search
from .._choose.search.lines import with_conjugates
from .._choose.search.screen import screen
from .._choose.search.vector_autoregression import VectorAutoregression
from .._data.aliases import RecordLike, StepLike
from .._data.record import Record
from .._data.scaling import Preprocess
from .._estimate.modes.exponentials import LinearFit
from .._numerics.namespace import using_numpy
from .._numerics.threads import serial_blas
from .._numerics.tracing import refuse_tracers
from .._reporting.diagnostics import public


class SpectralMeasure(eqx.Module):
    """How a record's mean square is spread over frequency. It is two-sided, and summed over the channels.

    The line powers and the integral of the density, from −1/(2·dt) to 1/(2·dt), add up to that mean square.

    Attributes:
        frequencies: Where the density was asked for, in cycles per unit of time.
        density: The continuous part, in squared data units per unit of frequency.
        line_frequencies: Those of the steady lines, in rising order. The mean is the line at zero.
        line_powers: Each line's mean square. A real sinusoid of amplitude A gives two lines of A²/4.
        time_unit: The unit of `dt`, if dates gave one.
    """

    frequencies: Float[Array, "..."]
    density: Float[Array, "..."]
    line_frequencies: Float[Array, " lines"]
    line_powers: Float[Array, " lines"]
    time_unit: str | None = eqx.field(static=True, default=None)


@public
def spectral_measure(
    y: RecordLike, dt: StepLike | None = None, frequencies: ArrayLike | None = None
) -> SpectralMeasure:
    """The lines and the continuous part of a stationary record's Koopman spectrum.

    The lines are the steady, trusted modes that `fit` finds with no settings. The density is that of an
    autoregression fitted to what they leave, so chaos, driven resonances and noise all show there. How many
    lines there are depends on the values, so this does not run under `jit`, `vmap` or `grad`.

    Args:
        y: The record, as for `fit`.
        dt: The step between samples, as for `fit`.
        frequencies: Where to give the density. By default 1025 points up to the Nyquist frequency.

    Returns:
        A `SpectralMeasure`. Draw it with `plot.spectral_measure`.

    Raises:
        ValueError: If the record is traced, or a frequency is beyond the Nyquist frequency.

    Example:
        ```python
        y = np.cos(0.5 * np.arange(4000)) + np.random.default_rng(0).normal(size=4000)
        measure = jkoop.spectral_measure(y, 1.0, np.linspace(0, 0.5, 200))
        print(measure.line_frequencies, measure.line_powers, measure.density.mean())
        ```
    """
    record = Record.of(y)
    dt, time_unit = record.time_step(dt)
    remedy = "For a spectrum that has a derivative, use fit with delays and rank."
    refuse_tracers((record.values, dt, frequencies), "spectral_measure", remedy)
    record.check_fit(None)
    real, step = record.dtype.kind != "c", float(dt)
    points = np.linspace(0 if real else -0.5, 0.5, 1025) / step if frequencies is None else frequencies
    points = np.asarray(points, float)
    if not (np.abs(points) * step <= 0.5 + 1e-6).all():
        raise ValueError(
            f"Samples {step:g} apart hold frequencies up to {0.5 / step:g}, in cycles per unit of time, and "
            f"not {np.abs(points).max():g}. Ask for lower ones, and divide angular frequencies by 2π."
        )
    screened = screen(record.with_values(np.asarray(record.values)), Preprocess())
    longest, size = max(record.lengths), screened.standard.scaling.unit * screened.standard.scaling.gain
    findings = search(screened)
    modes = Identified.of(screened, findings).modes if findings.has_candidates else []
    lines = [mode.rate for mode in modes if mode.trusted and not mode.driven]
    steady = np.array([0, *(1j * rate.imag for rate in lines if rate.imag and abs(rate.real) * longest < 1)])
    rates = with_conjugates(steady.astype(complex), real)
    rates = rates[np.argsort(rates.imag)]
    parts = [(part + screened.standard.means) * size for part in screened.parts]
    counts = [int((~np.isnan(part).any(1)).sum()) for part in parts]
    with using_numpy(), serial_blas():
        fits = [LinearFit.of(part, rates) for part in parts]
        noise = VectorAutoregression.fit([fit.residual for fit in fits])
    powers = np.average([(np.abs(fit.amplitudes) ** 2).sum(1) for fit in fits], 0, counts)
    density = step * noise.density(points.ravel() * step).reshape(points.shape)
    fields = [np.asarray(x, dt.dtype) for x in (points, density, rates.imag / (2 * np.pi * step), powers)]
    return SpectralMeasure(*jax.device_put(fields), time_unit)
