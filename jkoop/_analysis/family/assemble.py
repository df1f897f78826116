"""From models to a family: the checks, the branches and their splines."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._data.scaling import Preprocess
from ..._model.apply import require_single
from ..._model.model import Model
from ..._model.select import conjugate_indices
from ..._model.updated import up_to_date
from ..._numerics.control import stop_gradient
from ..._numerics.dispatch import dispatched
from ..._numerics.linalg import nan_unless, norm, phase, safe_divide
from ..._numerics.namespace import using_numpy, xp
from ..._numerics.tracing import concrete, refuse_tracers
from ..._reporting.text import listed
from .branches import MemberModes, follow_branches
from .fields import Curves
from .interpolation import Pairing, are_precise, coalescing_pairs, method_for, sound_knots, splits_of
from .radial import in_box
from .spreading import spread_branches

_SPARE_MEMBERS = 2
"""Beyond the number of parameters. With one left out, the rest must still fix a slope along each."""


class _Modes(NamedTuple):
    """One member's, in the data's units."""

    rates: Complex[Array, " rank"]
    amplitudes: Float[Array, " rank"]
    directions: Complex[Array, "rank channels"]
    trusted: Bool[Array, " rank"]
    conjugates: Int[Array, " rank"]
    present: Bool[Array, " rank"]
    standard_errors: Float[Array, " rank"]


def family_fields(models: Any, values: Any) -> dict[str, Any]:
    members, values = _checked(models, values)
    steps = np.array([concrete(model.dt) for model in members], float)
    window = float(np.median(steps * [model.delays - 1 for model in members]))
    traced = [_modes_of(model) for model in members]
    seen = [_Modes(*map(concrete, modes)) for modes in traced]  # type: ignore[arg-type]
    with using_numpy():
        index, paired = _branches(seen, values, window)
        present = index >= 0
        rates = np.where(present, _gathered([one.rates for one in seen], index), np.nan)
        trusted = present & _gathered([one.trusted for one in seen], index)
        places = in_box(values, values).reshape(len(values), -1)
        distances = np.where(present, np.linalg.norm(places[:, None] - places, axis=2)[..., None], np.inf)
        precise = are_precise(
            _gathered([one.standard_errors for one in seen], index), distances, places.shape[1]
        )
        knots = [sound_knots(values, *column) for column in zip(rates.T, (trusted & precise).T, strict=True)]
        pairing, method = coalescing_pairs(values, rates, np.transpose(knots)), method_for(values)
        chosen = _Chosen(
            values=values,
            modes=index,
            curve_of=(curve_of := np.repeat(np.arange(index.shape[1]), 1 + paired.any(0))),
            for_rates=np.stack([method.matrices(values, one) for one in pairing.knots.T]),
            for_shapes=np.stack([method.matrices(values, one, level_outside=True) for one in knots]),
            for_scaling=method.matrices(
                values, np.array([one.present.any() for one in seen]), level_outside=True
            ),
            outward=np.arange(len(values))
            if values.ndim == 1
            else np.argsort(np.linalg.norm(places, axis=1)),
            pairing=pairing,
            spanned=method.spanned(values, present),
            paired=np.take_along_axis(paired, distances.argmin(1), 0),
            trusted=method.spanned(values, trusted),
        )
    choices = [model.scaling.choice for model in members]
    origin = dataclasses.replace(members[0].origin, notes=(), index=(None, None), padded=False)
    return _numbers(members, traced, chosen, origin) | dict(
        preprocess=Preprocess(
            *(any(getattr(one, f.name) for one in choices) for f in dataclasses.fields(Preprocess))
        ),
        curve_of=tuple(curve_of.tolist()),
        window=window,
        common_step=float(steps[0]) if np.allclose(steps, steps[0], 1e-6, 0) else None,
        modes_alone=all(model.closure is None and model.known_inputs is None for model in members),
    )


def _checked(models: Any, values: Any) -> tuple[list[Model], Float[np.ndarray, " members"]]:
    """Both in the order of the values."""
    refuse_tracers(values, "Family", "Only its models may be differentiated.")
    values = np.asarray(values)
    if values.ndim == 0 or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise ValueError("values must be finite real numbers: one for each model, or a row for each.")
    axes = max(len(models.batch_shape), 1) if isinstance(models, Model) else 1
    if values.ndim > axes + 1 or (axes > 1 and values.shape[:axes] != models.batch_shape):
        raise ValueError(f"values must have a row of parameters for each model, not shape {values.shape}.")
    values = values.reshape(math.prod(values.shape[:axes]), -1)
    values = values[:, 0] if values.shape[1] == 1 else values
    members = _flattened(models) if isinstance(models, Model) else list(models)
    if not all(isinstance(model, Model) for model in members):
        raise TypeError("Family takes a list of models from jkoop.fit, or the batch that vmap of it gives.")
    if len(members) != len(values):
        raise ValueError(f"There are {len(members)} models and {len(values)} values. Give one for each.")
    if len(members) < (fewest := math.prod(values.shape[1:]) + _SPARE_MEMBERS):
        raise ValueError(
            f"A family needs at least {fewest} members to follow its branches, not {len(members)}. Fit more."
        )
    for model in members:
        require_single(model)
        if concrete(model.step) is None:
            raise ValueError(
                "The branches set array shapes, so make the Family outside jit and vmap. Its at works inside."
            )
    values = values.astype(members[0].dt.dtype).astype(float)
    distinct, order, counts = np.unique(values, return_index=True, return_counts=True, axis=0)
    if len(repeated := distinct[counts > 1]):
        raise ValueError(
            f"Values are repeated: {listed(repeated.tolist())}. Fit the records of one value together, as a "
            "list of trajectories."
        )
    if values.ndim > 1 and not _vary_freely(values):
        raise ValueError(
            "The parameters do not vary independently. Leave out one that is fixed or follows others."
        )
    _check_alike(members)
    return [up_to_date(members[i]) for i in order], values[order]


def _flattened(batch: Model) -> list[Model]:
    return [one for part in batch for one in _flattened(part)] if batch.batch_shape else [batch]


def _vary_freely(values: Float[np.ndarray, "members parameters"]) -> bool:
    if not np.ptp(values, axis=0).all():
        return False
    places = in_box(values, values)
    return bool(np.linalg.matrix_rank(places - places.mean(0), 1e-5) == values.shape[1])


def _check_alike(members: list[Model]) -> None:
    for name, of in (
        ("channels", lambda model: model.origin.shape or model.channels),
        ("columns", lambda model: model.origin.columns),
        ("units of time", lambda model: model.time_unit),
        ("kinds of sample", lambda model: "real" if model.origin.real else "complex"),
    ):
        if len(found := list(dict.fromkeys(filter(None, map(of, members))))) > 1:
            raise ValueError(f"The members differ in their {name}: {listed(found)}. Fit each to the same.")


@dispatched(cheap=True)
def _modes_of(model: Model) -> _Modes:
    spectrum = model.spectrum
    directions = safe_divide(spectrum.modes, norm(spectrum.modes, 1)[:, None])
    numbers = spectrum.rates / model.dt, spectrum.amplitudes * model.scaling.unit, directions
    present = spectrum.mode_mask & xp.isfinite(spectrum.rates)
    return _Modes(
        *numbers, spectrum.trusted, conjugate_indices(model), present, spectrum.errors.growth / model.dt
    )


def _branches(members: list[_Modes], values: np.ndarray, window: float) -> tuple[np.ndarray, np.ndarray]:
    """Each curve's mode in each member, strongest curve first, and whether that mode has a conjugate."""
    paired = [one.conjugates != np.arange(len(one.rates)) for one in members]
    places = [
        np.flatnonzero(one.present & ~(pairs & (one.rates.imag < 0)))
        for one, pairs in zip(members, paired, strict=True)
    ]
    modes = [
        MemberModes(value, *(np.asarray(part)[at] for part in (one.rates, one.directions, one.trusted)))
        for value, one, at in zip(values, members, places, strict=True)
    ]
    follow = follow_branches if values.ndim == 1 else spread_branches
    index = _gathered([np.append(at, -1) for at in places], follow(modes, 1 / window))
    if not index.size:
        raise ValueError(
            "No mode is trusted, and none continues from member to member. Look at each model's table, or "
            "take closer values."
        )
    sizes = np.where(index >= 0, _gathered([one.amplitudes for one in members], index), 0).sum(0)
    index = index[:, np.argsort(-sizes, stable=True)]
    return index, (index >= 0) & _gathered(paired, index)


def _gathered(arrays: list[Any], index: Any) -> Any:
    return xp.stack([array[at] for array, at in zip(arrays, index, strict=True)])


class _Chosen(NamedTuple):
    values: Float[np.ndarray, " members *parameters"]
    modes: Int[np.ndarray, "members curves"]
    curve_of: Int[np.ndarray, " branches"]
    for_rates: Float[np.ndarray, "curves 2 members members"]
    for_shapes: Float[np.ndarray, "curves 2 members members"]
    for_scaling: Float[np.ndarray, "2 members members"]
    outward: Int[np.ndarray, " members"]
    """An order in which each member is near those before it."""
    pairing: Pairing
    spanned: Bool[np.ndarray, "members curves"]
    paired: Bool[np.ndarray, "members curves"]
    trusted: Bool[np.ndarray, "members curves"]


@dispatched(cheap=True)
def _numbers(members: list[Model], modes: list[_Modes], chosen: _Chosen, origin: Any) -> dict[str, Any]:
    present, dt = chosen.modes >= 0, xp.stack([model.dt for model in members])
    rates, amplitudes, directions, trusted = (
        _gathered([one[part] for one in modes], chosen.modes) for part in range(4)
    )

    def curves_of(matrices: Any, data: Array) -> Array:
        data = xp.where(present.reshape(present.shape + (1,) * (data.ndim - 2)), data, 0)
        return xp.einsum("cdmk,kc...->dmc...", matrices.astype(dt.dtype), data)

    def through_all(data: list[Array]) -> Array:
        return xp.tensordot(chosen.for_scaling.astype(dt.dtype), xp.nan_to_num(xp.stack(data)), 1)

    scalings, pairing, paired = [model.scaling for model in members], chosen.pairing, chosen.paired
    offsets = [one.unit * xp.stack([one.offset, one.slope / h]) for one, h in zip(scalings, dt, strict=True)]
    turned = _in_phase(directions[chosen.outward], present[chosen.outward], chosen.values.ndim == 1)
    curves = Curves(
        rates=curves_of(chosen.for_rates, rates),
        log_amplitudes=curves_of(
            chosen.for_shapes, xp.log(xp.where(amplitudes > 0, amplitudes, xp.finfo(dt.dtype).tiny))
        ),
        directions=curves_of(chosen.for_shapes, turned[xp.argsort(chosen.outward)]),
        baselines=through_all(offsets),
        log_gains=through_all([xp.log(one.unit * one.gain) for one in scalings]),
        errors=xp.asarray(pairing.errors, rates.dtype),
        spanned=xp.asarray(chosen.spanned),
        paired=xp.asarray(paired),
        trusted=xp.asarray(chosen.trusted),
        knots=xp.asarray(pairing.knots),
        standard_errors=stop_gradient(_gathered([one.standard_errors for one in modes], chosen.modes)),
        partners=xp.asarray(pairing.partners, np.int32),
        splits=curves_of(chosen.for_rates, splits_of(rates, pairing.partners)),
    )
    columns = chosen.curve_of
    mirrored = xp.diff(columns, prepend=-1) == 0
    shown = (present[:, columns] & (paired[:, columns] | ~mirrored)).ravel()

    def as_branches(table: Any) -> Array:
        return nan_unless(shown, table.ravel()).reshape(len(dt), -1)

    return dict(
        values=xp.asarray(chosen.values, dt.dtype),
        eigenvalues=as_branches(xp.where(mirrored, rates[:, columns].conj(), rates[:, columns])),
        amplitudes=as_branches(amplitudes[:, columns]),
        trusted=trusted[:, columns] & shown.reshape(len(dt), -1),
        errors=as_branches(xp.abs(curves.errors)[:, columns]),
        dt=dt,
        durations=dt * xp.stack([model.shortest for model in members]).astype(dt.dtype),
        curves=curves,
        unit=stop_gradient(xp.stack([one.unit for one in scalings]).max()),
        origin=origin,
    )


def _in_phase(directions: Complex[Array, "members curves channels"], present: Any, in_line: bool) -> Array:
    """A mode's phase is arbitrary, so each is turned to agree with the one before it, or with all before."""
    turned, last = [], xp.zeros_like(directions[0])
    for row, here in zip(directions, present, strict=True):
        turned.append(row * phase((last * row.conj()).sum(1, keepdims=True)))
        last = xp.where(here[:, None], turned[-1] if in_line else last + turned[-1], last)
    return xp.stack(turned)
