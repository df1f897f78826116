"""Variable projection (Golub and Pereyra): the rates whose exponentials fit a record best.

The amplitudes are eliminated, and Levenberg–Marquardt moves the rates. The derivative is that of the optimum,
by the implicit function theorem, so no iteration is differentiated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._data.samples import Values
from ..._numerics.control import as_complex, custom_jvp, stop_gradient, when, while_loop
from ..._numerics.factorisations import solve
from ..._numerics.linalg import adjoint, safe_divide, squared, zero_filled
from ..._numerics.namespace import xp
from ..._numerics.ragged import each, longest_of, ragged, summed
from ..._numerics.tolerances import GRAM_RIDGE, ROUND_OFF, TIE
from ..._reporting.budget import spend
from .exponentials import LinearFit, Rates, Weights, weighted

_NEGLIGIBLE_GAIN = 0.05
"""In units of the noise's variance. A step that gains less is a small share of a standard error."""
_MOST_DAMPING = 100


class Pieces(NamedTuple):
    """Stretches of a record that share rates, and have amplitudes of their own. Both fields are ragged."""

    values: Any
    weights: Any
    times: Any = None
    """Of one piece whose samples are uneven. It is not ragged."""

    @staticmethod
    def at_times(values: Values, times: Any, weights: Weights) -> "Pieces":
        return Pieces.of([values], [weights])._replace(times=times)

    @staticmethod
    def of(values: list[Values], weights: list[Weights] | None = None) -> "Pieces":
        return Pieces(ragged(values, np.nan), ragged(weights or [None] * len(values), 1))

    @property
    def longest(self) -> int:
        return longest_of(self.values)

    @property
    def samples(self) -> tuple[Any, Any]:
        return self.values, self.weights

    def fits(self, rates: Rates) -> Any:
        return each(lambda values, weights: LinearFit.of(values, rates, weights, self.times), *self.samples)


class Prior(eqx.Module):
    """Where the rates start, and how they may move."""

    rates: Rates
    partners: Int[Any, " rates"]
    """On real data, each rate stays the conjugate of its partner."""
    free: Bool[Any, " rates"]
    stiffness: Any = 0.0
    """The cost of a move is this times its squared size."""
    ties: Float[Any, "real_and_imaginary moves"] | None = None
    """The only ways in which the rates may move, as columns."""


class NewtonSystem(NamedTuple):
    """Near an optimum the step Δ solves (curvature − hermitian) Δ + symmetric · conj(Δ) = descent.

    Gauss–Newton's method, in Kaufman's form, leaves out the two terms that are in proportion to the residual.
    """

    descent: Rates
    curvature: Complex[Any, "rates rates"]
    hermitian: Any = 0
    symmetric: Any = 0

    @staticmethod
    def of(fit: LinearFit, exact: bool) -> "NewtonSystem":
        (_, mixed, second), amplitudes = fit.table.grams(3), fit.amplitudes
        regression = mixed @ fit.inverse
        slopes = fit.table.project(fit.residual, 1) - regression @ fit.table.project(fit.residual)
        descent = (amplitudes.conj() * slopes).sum(1)
        curvature = (second - regression @ mixed) * (amplitudes.conj() @ amplitudes.T)
        if not exact:
            return NewtonSystem(descent, curvature)
        cross = regression * (amplitudes.conj() @ slopes.T)
        own = xp.diag((amplitudes.conj() * fit.table.project(fit.residual, 2)).sum(1))
        return NewtonSystem(
            descent, curvature, fit.inverse.conj() * (slopes @ adjoint(slopes)), cross + cross.T - own
        )

    def real_matrix(self, stiffness: Any = 0, exact: Any = False) -> Float[Any, "2*rates 2*rates"]:
        """The left side, on the real parts and then the imaginary ones."""
        main = self.curvature + xp.diag(stiffness + xp.zeros_like(self.descent.real)) - exact * self.hermitian
        plus, minus = main + exact * self.symmetric, main - exact * self.symmetric
        return xp.block([[plus.real, -minus.imag], [plus.imag, minus.real]])

    def step(self, prior: Prior, real: bool, damping: Any, exact: Any) -> Rates:
        count, paired = len(prior.free), prior.partners != xp.arange(len(prior.free))
        diagonal = xp.abs(xp.diagonal(stop_gradient(self.curvature))) + prior.stiffness
        free, diagonal = (
            xp.concatenate([prior.free, prior.free & (paired | (not real))]),
            xp.tile(diagonal, 2),
        )
        matrix = self.real_matrix(prior.stiffness, exact)
        right = xp.concatenate([self.descent.real, self.descent.imag])
        if (ties := prior.ties) is not None:
            matrix, right, diagonal, free = (
                ties.T @ matrix @ ties,
                right @ ties,
                diagonal @ ties**2,
                ties.any(0),
            )
        free &= diagonal > 0
        scales = xp.where(free, safe_divide(1, xp.sqrt(diagonal)), 0)
        spend(count**3)
        ridge = xp.where(free, damping + GRAM_RIDGE(scales), 1).astype(scales.dtype)
        moves = (
            scales
            * solve(matrix * xp.outer(scales, scales) + xp.diag(ridge), (scales * right)[:, None])[:, 0]
        )
        moves = moves if ties is None else ties @ moves
        change = as_complex(moves[:count], moves[count:])
        return (change + change[prior.partners].conj()) / 2 if real else change


def _system(fits: Any, rates: Rates, prior: Prior, exact: bool) -> NewtonSystem:
    system = summed(lambda fit: NewtonSystem.of(fit, exact), fits)
    return system._replace(descent=system.descent - prior.stiffness * zero_filled(rates - prior.rates))


class _State(NamedTuple):
    rates: Rates
    fits: Any
    cost: Any
    system: NewtonSystem
    damping: Any
    steps: Any
    near: Any
    """Whether Gauss–Newton has done what it can, so that Newton's method takes over."""
    done: Any


def bounded(rates: Rates, length: int) -> Rates:
    """No overflow, and no rate so near zero that it could not be told from the constant."""
    rates = xp.clip(rates.real, -5, 40 / length) + 1j * xp.clip(rates.imag, -np.pi, np.pi)
    least = 0.01 / length
    return xp.where(xp.abs(rates) < least, least * xp.exp(1j * xp.angle(rates)).round(12), rates)


def descend_rates(
    pieces: Pieces,
    prior: Prior,
    steps: int,
    exact: bool = False,
    bound: Callable[[Rates], Rates] | None = None,
) -> tuple[Rates, Any, Any]:
    """The rates, their fits, and whether they converged: to round-off if `exact`, or else roughly."""
    real = not xp.iscomplexobj(pieces.values[0])
    energy, samples = summed(
        lambda *piece: (xp.nansum(squared(weighted(*piece))), (~xp.isnan(piece[0])).sum()), *pieces.samples
    )

    def cost_of(fits: Any, rates: Rates) -> Any:
        return summed(lambda fit: fit.misfit, fits) + xp.nansum(
            prior.stiffness * squared(rates - prior.rates)
        )

    def step(state: _State) -> _State:
        change = state.system.step(prior, real, state.damping, state.near)
        rates = xp.where(prior.free, (bound or xp.asarray)(state.rates + change), state.rates)
        cost, promised = (
            cost_of(fits := pieces.fits(rates), rates),
            xp.vdot(change, state.system.descent).real,
        )
        # The last step gains less than the cost's own round-off, so it is taken on trust.
        round_off = ROUND_OFF(cost) * (xp.sqrt(state.cost * energy) + ROUND_OFF(cost) * energy)
        last = state.near & (xp.abs(promised) <= round_off) & (cost <= state.cost + 10 * round_off)
        better = (cost < state.cost) | last
        slow = better & (state.cost - cost < _NEGLIGIBLE_GAIN * state.cost / samples)
        stuck = ~better & (state.damping > _MOST_DAMPING)
        done, count = last | stuck | (slow & (not exact)), state.steps + better
        more = better & ~done & (count < steps)
        system = when(more, lambda: _system(fits, rates, prior, exact), state.system)
        moved = when(better, lambda: (rates, fits, cost), state[:3])
        damping = xp.where(better, state.damping / 100, xp.maximum(30 * state.damping, 1e-3))
        return _State(
            *moved, system, damping, count, exact & (state.near | slow | (promised <= round_off)), done
        )

    fits, no = pieces.fits(prior.rates), xp.array(False)
    if steps == 0:
        return prior.rates, fits, no
    start = (prior.rates, fits, cost := cost_of(fits, prior.rates), _system(fits, prior.rates, prior, exact))
    state = _State(*start, xp.asarray(1e-6, cost.dtype), xp.zeros((), np.int32), no, ~prior.free.any())
    state = while_loop(lambda state: ~state.done & (state.steps < steps), step, state)
    return state.rates, state.fits, state.done


def _optimum_change(result: Any, primals: tuple[Pieces, Prior], tangents: tuple[Pieces, Any]) -> Any:
    (pieces, prior), rates = primals, result[0]
    if tangents[0].values is None:
        return None

    def system_of(values: Array) -> NewtonSystem:
        return _system(pieces._replace(values=values).fits(rates), rates, prior, True)

    system, change = jax.jvp(system_of, (pieces.values,), (tangents[0].values,))
    return system._replace(descent=change.descent).step(
        prior, not xp.iscomplexobj(pieces.values), 0, True
    ), None


@custom_jvp(_optimum_change)
def best_rates(pieces: Pieces, prior: Prior, *, steps: int) -> tuple[Rates, Bool[Any, ""]]:
    """The optimum nearest the prior's rates, and whether it was reached."""
    rates, _, converged = descend_rates(pieces, prior, steps, exact=True)
    return rates, converged


def strongest_amplitudes(fits: Any) -> Complex[Any, "rates channels"]:
    """Each line's, from the piece in which it is largest."""
    amplitudes = xp.asarray(each(lambda fit: fit.amplitudes, fits))
    powers = squared(stop_gradient(amplitudes)).sum(2)
    # Among equals it is the first, so that round-off does not choose.
    strongest = (powers >= (1 - TIE(powers)) * powers.max(0)).argmax(0)
    return amplitudes[strongest, xp.arange(amplitudes.shape[1])]
