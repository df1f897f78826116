"""The model of a record with inputs, at a given window."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..._data.record import Record, module_for
from ..._data.scaling import Preprocess
from ..._data.source import padded_for_reuse
from ..._forecast.forecaster import Forecaster
from ..._model.diagnose import fitted, with_notes
from ..._model.inputs import joined
from ..._model.model import Model
from ..._model.origin import Origin
from ..._model.plan import Faults, Recipe, recipe_of, with_recipe
from ..._numerics.control import stop_gradient
from ..._numerics.dispatch import numpy_or_jit
from ..._numerics.factorisations import left_svd
from ..._numerics.namespace import using_numpy, xp
from ..._numerics.precision import in_precision
from ..._numerics.threads import serial_blas
from ..._numerics.tracing import concrete
from ..._reporting.limits import require_memory
from ..._subspace.bases.basis import Basis
from ..._subspace.bases.canonical_variates import noise_correlation
from ..._subspace.bases.hankel_svd import HankelSVD
from ..._subspace.estimators.estimator import Estimator
from ..._subspace.estimators.formulas import PredictionError
from ..._subspace.hankel.blocks import chunk_samples
from ..._subspace.hankel.past_future import past_and_future
from ..closed import closed_by, scaled_values, with_closure
from ..rank import GavishDonoho, RankRule, apply_rule
from .instruments import Instrumented, instrumented
from .optimal_model import is_affordable, refined
from .outliers import outliers_of
from .realisation import identified
from .stretches import Layout

_SHORTEST_ROW = 30
"""Samples. In a shorter one, the first state and the noise's lags take up most."""


class WithInputs(Recipe):
    basis: Basis = HankelSVD()
    closure: Forecaster | None = None
    """Its settings, as they were before it was fitted."""

    def refit(self, like: Model, record: Record, dt: Any, origin: Origin, inputs: Any) -> Model:
        """The inputs have been delayed already."""
        joint, settings = joined(record, inputs), (self.basis, like.rule, like.scaling.choice, origin)
        if isinstance(like.rule, PredictionError):
            joint = without_outliers(joint, inputs.channels)[0]
        model = model_with_inputs(joint, inputs.channels, dt, like.delays, like.rank, *settings)
        model = with_dead_time(model, like._dead_samples)
        return model if self.closure is None else with_closure_on_inputs(model, self.closure, joint)

    @property
    def screening_of_histories(self) -> Faults:
        return "spikes"

    def for_spectrum(self) -> WithInputs:
        return dataclasses.replace(self, closure=None)


def start_of_closures(model: Model, joint: Record) -> Model:
    """The subspace estimate, whose state is what the past outputs predict.

    The prediction error takes what is nonlinear for noise, so its own state hides that from a closure.
    """
    if model.noise is None:
        return model
    recipe = recipe_of(model)
    assert isinstance(recipe, WithInputs)
    data = regressed(joint, model._input_count, model.delays, model.scaling.choice)
    return identified(data, model.dt, model.rank, recipe.basis, model.rule, model.shortest, model.origin)


def with_closure_on_inputs(
    model: Model, closure: Forecaster, joint: Record, progress: bool | None = None
) -> Model:
    """With that closure fitted, and its settings added to the recipe."""
    fitted_closure = with_closure(start_of_closures(model, joint), closure, joint, progress).closure
    assert fitted_closure is not None
    recipe = dataclasses.replace(recipe_of(model), closure=closure)
    return with_recipe(closed_by(model, fitted_closure), recipe)


def with_dead_time(model: Model, samples: tuple[int, ...]) -> Model:
    """For a model that was fitted to inputs delayed by so much."""
    assert model.known_inputs is not None
    terms = dataclasses.replace(model.known_inputs, dead_samples=samples if any(samples) else ())
    return dataclasses.replace(model, known_inputs=terms)


def without_outliers(joint: Record, inputs: int) -> tuple[Record, list[int]]:
    """With gaps for them, and their places. Under `jit` and `vmap` the record is taken as it is."""
    seen = None if joint.on_disk else concrete(joint.values)
    if seen is None:
        return joint, []
    with using_numpy(), serial_blas():
        found = np.pad(outliers_of(in_precision(float, seen), inputs), ((0, 0), (0, inputs)))
    if not found.any():
        return joint, []
    values = module_for([joint.values]).where(found, np.nan, joint.values)
    return joint.with_values(values), np.flatnonzero(found.any(1)).tolist()


def has_instruments(joint: Record, inputs: int, delays: int) -> bool:
    """Whether enough windows have a whole one before them: more than there are regressors, by a half."""
    regressors = delays * joint.channels + (delays + 1) * inputs + 1
    return joint.whole_windows(past_and_future(delays)) >= 1.5 * regressors


def regressed(joint: Record, inputs: int, delays: int, preprocess: Preprocess) -> Instrumented:
    past = delays * has_instruments(joint, inputs, delays)
    size = 32 * ((past + delays + 1) * joint.channels) ** 2 * joint.dtype.itemsize
    require_memory(size, f"A fit with inputs and {delays:,} delays", "Use fewer.")
    values = padded_for_reuse(np.asarray(joint.values) if joint.on_disk else joint.values)
    return instrumented(values, joint.starts, inputs, delays, past, preprocess, chunk_samples())


def model_with_inputs(
    joint: Record,
    inputs: int,
    dt: Any,
    delays: int,
    rank: int | RankRule | None,
    basis: Basis,
    estimator: Estimator,
    preprocess: Preprocess,
    origin: Origin,
) -> Model:
    """`joint` has so many inputs as its last channels."""
    rows, taps, notes = delays * (joint.channels - inputs), (delays + 1) * inputs + 1, []
    spare = joint.whole_windows(delays + 1) - taps
    if spare < 1:
        raise ValueError(
            f"The response to {delays} delays of the inputs takes over {taps} whole windows to fit, and "
            f"there are {spare + taps}. Use fewer delays."
        )
    with serial_blas(delays * joint.channels <= 128):
        data = regressed(joint, inputs, delays, preprocess)
        if rank is None and data.past:
            rank = significant_order(data)
            notes.append(f"rank {rank} chosen: so many canonical correlations stand above those of noise")
        if not isinstance(rank, int):
            sigma = concrete(_singular_values(data)[0])
            leading = (sigma, None if sigma is None else (sigma**2).sum())
            shape = (rows, data.free.factor.shape[1] if data.past else spare)
            rank = apply_rule(rank or GavishDonoho(), lambda _: leading, shape)
        settings = (basis, estimator, joint.shortest, origin)

        def run(rank: int) -> Model:
            model = identified(data, dt, rank, *settings)
            layout = (
                layout_for(joint, inputs, delays, rank) if isinstance(estimator, PredictionError) else None
            )
            return model if layout is None else _refined(model, data, joint.values, joint.starts, layout)

        model = fitted(run, rank, rows, spare, from_data=True)
    if not data.past:
        notes.append("too few windows have one before them, so only modes that fit exactly are trusted")
    return with_recipe(with_notes(model, 0, notes), WithInputs(basis))


def layout_for(joint: Record, inputs: int, delays: int, rank: int) -> Layout | None:
    """Of the rows for the prediction error. None if the record is too short, or the model too large."""
    channels = joint.channels - inputs
    if (
        not (has_instruments(joint, inputs, delays) and is_affordable(rank, channels, inputs))
        or joint.on_disk
    ):
        return None
    return Layout.of(joint, max(past_and_future(delays), _SHORTEST_ROW))


@numpy_or_jit
def _refined(start: Model, data: Instrumented, values: Array, starts: Array, layout: Layout) -> Model:
    return refined(start, data, scaled_values(start, values, starts), layout)


def significant_order(data: Instrumented) -> int:
    correlations = concrete(_singular_values(data)[1])
    if correlations is None:
        raise ValueError("The rank sets array shapes, so under jit or vmap give it as a number: rank=10.")
    threshold = noise_correlation(data.free.factor.shape[1], concrete(data.free.windows))
    return max(1, int((correlations > threshold).sum()))


@numpy_or_jit
def _singular_values(data: Instrumented) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    """Those of the free response, with zeros for round-off; and the canonical correlations."""
    data = stop_gradient(data)
    sigma = left_svd(data.free.matrix)[1]
    return xp.where(sigma > data.free.round_off, sigma, 0), left_svd(data.whitened())[1]
