import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Inexact

from .._numerics.control import scan
from .._numerics.linalg import safe_divide, squared, zero_filled
from .._numerics.namespace import xp
from .._numerics.tolerances import EPSILON
from .._reporting.limits import whole_number
from .autoregression import Autoregression
from .forecaster import Analysis, Forecaster, Forecasts, Histories, Inputs, Samples

_SHARES = (0.12, 0.2, 0.26, 0.33)
"""Of the record's length. The orders' forecasts are averaged, so that none has to be chosen."""
_LONGEST = 12_000
"""Orders stop growing at shares of this, so that the cost stays linear in the record's length."""
_MOST_SAMPLES = 100_000


def _as_orders(orders: int | tuple[int, ...] | None) -> tuple[int, ...] | None:
    return None if orders is None else tuple(whole_number(n, "Each of orders") for n in np.atleast_1d(orders))


class _State(NamedTuple):
    past: Inexact[Array, "orders origins lags channels"]
    """Each order's own trajectory, newest first, less the mean."""
    last: Samples
    taps: Inexact[Array, "orders lags channels"]


class LinearClosure(Forecaster):
    """Long linear memory: an autoregression of each channel, fitted by Burg's method, which is always stable.

    It suits noisy, seasonal and many-toned records. It costs O(length · order), and cannot follow chaos.
    With inputs it is a least-squares ARX model instead, of the highest of `orders` or else of two windows.

    Attributes:
        orders: The forecasts of these orders are averaged. By default 12% to 33% of the record's length. A
            shorter history is forecast by the highest order that it can hold.
        differenced: Model the steps between samples, which suits a trend or a wandering level.
    """

    uses_coordinates: ClassVar[bool] = False

    orders: tuple[int, ...] | None = eqx.field(static=True, default=None, converter=_as_orders)
    differenced: bool = eqx.field(static=True, default=False)
    reflections: Inexact[Array, "order channels"] | None = None
    mean: Inexact[Array, " channels"] | None = None

    def fitted(
        self, analysis: Analysis, values: Inexact[Array, "time channels"], longest: int, inputs: int = 0
    ) -> Forecaster:
        if inputs:
            return Autoregression.of_record(
                values, max(self.orders or (2 * len(analysis),)), longest, inputs, self.differenced
            )
        orders = self.orders or tuple(max(1, round(share * min(longest, _LONGEST))) for share in _SHARES)
        values = xp.diff(values[-_MOST_SAMPLES:], int(self.differenced), 0)
        mean = safe_divide(zero_filled(values).sum(0), (~xp.isnan(values)).sum(0, dtype=values.real.dtype))
        reflections = reflection_coefficients(values - mean, min(max(orders), len(values)))
        return dataclasses.replace(self, orders=orders, reflections=reflections, mean=mean)

    @property
    def memory(self) -> int:
        return max(self.orders or (0,)) + self.differenced

    @property
    def least_history(self) -> int:
        return 1 + self.differenced

    def start(self, histories: Histories) -> _State:
        assert self.reflections is not None and self.orders is not None and self.mean is not None
        past = xp.diff(histories[:, -self.memory :], int(self.differenced), 1) - self.mean
        taps = levinson_predictors(self.reflections[: past.shape[1]], self.orders)
        past = past[:, ::-1][:, : taps.shape[1]]
        return _State(xp.broadcast_to(past, (len(taps), *past.shape)), histories[:, -1], taps)

    def advance(self, state: _State, inputs: Inputs) -> tuple[_State, Samples]:
        assert self.mean is not None
        each = (state.past * state.taps[:, None]).sum(2, keepdims=True)
        sample = each.mean((0, 2)) + self.mean + self.differenced * state.last
        return _State(xp.concatenate([each, state.past[:, :, :-1]], 2), sample, state.taps), sample

    def roll_out(self, state: _State, steps: int, inputs: Inputs = None) -> Forecasts:
        """The weights move in place of the histories, so a step costs the same for any number of origins."""
        assert self.mean is not None
        past, taps = xp.transpose(state.past[0], (2, 0, 1)).copy(), state.taps

        def step(rows: Array, _: None) -> tuple[Array, Array]:
            """`rows` give this lead from the history. For the next, the newest sample is itself predicted."""
            later = xp.concatenate([rows[:, 1:], 0 * rows[:, :1]], 1) + rows[:, :1] * taps
            return later, (past @ rows.mean(0).T[..., None])[..., 0]

        ahead = xp.transpose(scan(step, taps, length=steps)[1], (2, 0, 1)) + self.mean
        return state.last[:, None] + xp.cumsum(ahead, 1) if self.differenced else ahead

    def single_trajectory(self) -> Forecaster:
        return dataclasses.replace(self, orders=(max(self.orders or (0,)),))

    def describe(self) -> str:
        orders = "–".join(map(str, sorted({min(self.orders or (0,)), max(self.orders or (0,))})))
        return f"LinearClosure of order {orders}{' on differences' * self.differenced}"


def _later(values: Array, axis: int = 0) -> Array:
    """Delayed by one, with a zero first."""
    first, rest = ((slice(None),) * axis + (part,) for part in (slice(1), slice(-1)))
    return xp.concatenate([xp.zeros_like(values[first]), values[rest]], axis)


def reflection_coefficients(
    values: Inexact[Array, "time channels"], order: int
) -> Inexact[Array, "order channels"]:
    """The reflection coefficients, from the stretches that have no gap."""
    errors = zero_filled(values)
    floor = (100 * EPSILON(values)) ** 2 * squared(errors).sum(0)

    def step(state: tuple[Array, Array, Array], lag: Array) -> tuple[tuple[Array, Array, Array], Array]:
        whole = state[2] & _later(state[2])
        forward, backward = state[0] * whole, _later(state[1]) * whole
        energy = (xp.vecdot(forward, forward, axis=0) + xp.vecdot(backward, backward, axis=0)).real
        reflection = safe_divide(2 * xp.vecdot(backward, forward, axis=0), energy + floor)
        reflection = xp.where(whole.sum(0) > lag, reflection, 0)  # too few stretches would be fitted exactly
        return (forward - reflection * backward, backward - reflection.conj() * forward, whole), reflection

    return scan(step, (errors, errors, ~xp.isnan(values)), xp.arange(order))[1]


def levinson_predictors(
    reflections: Array, orders: tuple[int, ...]
) -> Inexact[Array, "orders lags channels"]:
    """Levinson's recursion: the weights of the past samples, newest first."""
    used = np.arange(len(reflections))[:, None] < np.array(orders)
    unit = xp.eye(len(reflections) + 1, 1, dtype=reflections.dtype)
    unit = xp.broadcast_to(unit, (len(orders), len(unit), reflections.shape[1]))

    def step(state: tuple[Array, Array], reflection: Array) -> tuple[tuple[Array, Array], None]:
        forward, backward = state[0], _later(state[1], 1)
        return (forward - reflection * backward, backward - reflection.conj() * forward), None

    return -scan(step, (unit, unit), used[..., None, None] * reflections[:, None, None])[0][0][:, 1:]
