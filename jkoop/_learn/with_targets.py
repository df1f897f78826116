"""`learn` with targets: filters and a decoder, and the same decoder on the SVD's filters."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Inexact, PRNGKeyArray

from .._data.record import Record
from .._data.scaling import Preprocess
from .._estimate.arguments import as_basis, as_preprocess
from .._estimate.gaps import filled_if_needed
from .._estimate.subspace import SubspacePlan, check_size
from .._forecast.forecaster import as_real
from .._forecast.kalman import gap_reflections
from .._forecast.neural import converted_network
from .._forecast.training import Descent, Schedule, resumable, train
from .._model.model import Model
from .._model.plan import Problem
from .._numerics.compilation import compiled, compiled_unoptimised
from .._numerics.conversion import Converted
from .._numerics.linalg import safe_divide, zero_filled
from .._numerics.precision import in_precision
from .._numerics.tracing import concrete, is_tracing, refuse_derivative
from .._reporting.progress import progress_bar
from .._reporting.status import Status
from .._subspace.bases.analytic import AnalyticBasis, OnSamples
from .._subspace.bases.basis import Basis
from .._subspace.bases.borrowed import Borrowed
from .._subspace.bases.function import converted
from .._subspace.bases.hankel_svd import HankelSVD
from .._subspace.bases.splines import Splines
from .._subspace.estimators.formulas import Regression
from ..losses import Examples, reconstruction
from .decoder import Decoder, GatedNetwork
from .decoding import DecoderParameters, Decoding, Pairs
from .objective import Learning
from .outcome import check_outcome, held
from .parts import NO_DERIVATIVE, Learned, Parts, Progress, two_keys
from .sensors import Past
from .split import held_out_samples, only
from .start import initial_filters, is_random, sized_for_record
from .targets import MOST_COMPONENTS, Components, Layout, is_present, values_with_gaps

_FEWEST_STEPS, _MOST_STEPS, _SAMPLES_A_STEP = 2000, 20_000, 4
"""By default each sample is seen about 64 times."""
_SCHEDULE = Schedule(steps_a_round=50)
_MOST_LAGS = 16
"""Of the autoregression for gaps. A higher order would find few stretches between scattered ones."""


@functools.cache
def _adamw() -> optax.GradientTransformation:
    """The rate falls slowly and towards no last step, since averaging removes the noise that it leaves."""

    def rate(step: Array) -> Array:
        return 4e-3 * jnp.minimum(1, (step + 1) / 100) / jnp.sqrt(1 + step / 3000)

    return optax.adamw(rate, b2=0.99, weight_decay=0.05)


def learn_decoder(problem: Problem, targets: Record, parts: Parts, earlier: Progress) -> Learned:
    record, keys = problem.record, two_keys(parts.key)
    refuse_derivative((targets.values, parts.decoder), NO_DERIVATIVE)
    _check_sizes(record, parts)
    held_out = held_out_samples(record, parts.delays, parts.validation)
    early = problem._replace(record=filled_if_needed(only(record, ~held_out), parts.delays, parts.rank)[0])
    reference = _model_in(HankelSVD(), early, parts)
    svd_family = _splines_of(reference, keys[0])
    family = earlier.family or _first_family(early, parts, reference, svd_family, keys[0])
    decoding = _decoding(record, targets, held_out, reference, family, parts.decoder, keys[1])
    on_svd = dataclasses.replace(decoding, family=svd_family)

    optimiser = parts.optimiser or _adamw()
    steps = parts.steps or int(np.clip((~held_out).sum() // _SAMPLES_A_STEP, _FEWEST_STEPS, _MOST_STEPS))
    descent = resumable(earlier.filters, _first_descent(decoding, optimiser, True))
    twin = resumable(earlier.svd_network, _first_descent(on_svd, optimiser, False))
    with progress_bar(2 * steps, "learn", False if is_tracing() else problem.progress, "steps") as bar:
        descent, losses = train(descent, decoding, optimiser, steps, bar, _SCHEDULE)
        twin = train(twin, on_svd, optimiser, steps, bar, _SCHEDULE)[0]
    refuse_derivative((descent, losses), NO_DERIVATIVE)
    diverged = check_outcome(descent, losses)

    (trained, decoder), svd_decoder = _trained(decoding, descent.best), _trained(on_svd, twin.best)[1]
    whole, was_filled = filled_if_needed(record, parts.delays, parts.rank)
    problem = problem._replace(record=whole, fixed_shapes=True)
    status = np.int32(Status.GAPS_FILLED * was_filled)
    bases = (OnSamples(trained), Borrowed(reference.basis))
    choices = tuple(held(basis, Regression(), reference, problem, status) for basis in bases)
    return Learned(
        choices, losses, diverged, Progress(family, descent, twin), decoders=(decoder, svd_decoder)
    )


def _check_sizes(record: Record, parts: Parts) -> None:
    if parts.rank > parts.delays * record.channels:
        raise ValueError(
            f"A window of {parts.delays * record.channels} values holds no {parts.rank} filters. Lower the "
            "rank, or use more delays."
        )
    if as_preprocess(parts.preprocess).detrend:
        raise ValueError(
            "A prediction cannot know where a record lies on a trend. Centre, and do not detrend."
        )
    check_size(record, parts.delays, parts.rank)


def _model_in(basis: Basis, training: Problem, parts: Parts) -> Model:
    """Of the whole rank, since a decoder's size must not depend on the samples."""
    if not training.record.whole_windows(parts.delays + 1):
        raise ValueError(
            f"The samples that train hold no whole stretch of {parts.delays + 1}. Use fewer delays, "
            "jkoop.fill_gaps, or validation=0."
        )
    preprocess = parts.preprocess or Preprocess(center=True, scale=True)
    plan = SubspacePlan(parts.delays, parts.rank, basis, Regression(), preprocess)
    return plan.estimate(training._replace(fixed_shapes=True)).model


@compiled_unoptimised
def _splines_of(model: Model, key: PRNGKeyArray) -> Splines:
    """Random ones stand in for any filters that the record does not hold."""
    splines = Splines.through(model.basis)
    spare = Splines.at_random(model.delays, model.channels, model.rank, key, model.dt.dtype)
    imaginary = None if splines.imaginary is None else jnp.where(model.active, splines.imaginary, 0)
    return Splines(jnp.where(model.active, splines.coefficients, spare.coefficients), imaginary)


def _first_family(
    training: Problem, parts: Parts, reference: Model, svd_family: Splines, key: PRNGKeyArray
) -> AnalyticBasis:
    if parts.family is not None:
        family, filters = sized_for_record(parts.family, reference, key), reference.basis.samples
        examples = Examples(filters, filters[:1])
        imitation = Learning(family, training.dt, parts.rank, examples, examples, reconstruction)
        return initial_filters(imitation, parts.start, training.record, reference, key)
    if parts.start is None:
        return svd_family
    if is_random(parts.start):
        return Splines.at_random(parts.delays, reference.channels, parts.rank, key, training.dt.dtype)
    basis = converted(as_basis(parts.start), parts.rank, parts.delays, training.dt)
    return _splines_of(_model_in(basis, training, parts), key)


def _decoding(
    record: Record,
    targets: Record,
    held_out: Bool[np.ndarray, " time"],
    reference: Model,
    family: AnalyticBasis,
    network: Any,
    key: PRNGKeyArray,
) -> Decoding:
    real, delays = reference.dt.dtype, reference.delays
    columns = targets.channels * (1 + (targets.dtype.kind == "c"))
    is_complex = record.dtype.kind == "c" or getattr(family, "imaginary", None) is not None
    if is_complex and record.dtype.kind != "c":
        raise ValueError("A decoder of a real record needs real filters. Start from another basis.")
    inputs, outputs = reference.rank * (1 + is_complex), min(columns, MOST_COMPONENTS)
    if network is not None:
        outputs = _outputs_of(network, inputs, columns, real)
        network = converted_network(network, inputs, outputs, real)

    components, scaled, has_gaps = _scaled_targets(
        in_precision(real, values_with_gaps(targets)), held_out, outputs
    )
    on_outputs = outputs == columns or (concrete(has_gaps) is not None and not has_gaps)
    reflections, pairs = _pairs(
        record.values, record.starts, held_out, reference, components, scaled, on_outputs
    )
    if concrete(pairs.training.number) == 0:
        raise ValueError(
            "No sample that trains has both a target and a measured past. Check the targets for NaN, or use "
            "validation=0."
        )
    keys, layout = two_keys(key), Layout.of(targets.trajectories[0])
    network = _first_network(inputs, outputs, keys[0], real) if network is None else network
    start = Decoder(reference.scaling, reflections, delays, np.zeros(0, real), network, components, layout)
    field_gaps = None if on_outputs else has_gaps
    return Decoding(
        start, family, reference.dt, reference.rank, pairs, keys[1], len(record.lengths), field_gaps
    )


_first_network = compiled_unoptimised(GatedNetwork.of)


def _outputs_of(network: Any, inputs: int, columns: int, dtype: Any) -> int:
    """A user's network that gives fewer than the targets gives that many principal components."""
    example = jax.ShapeDtypeStruct((inputs,), dtype)
    try:
        shape = jax.eval_shape(lambda x: Converted.of(network, example)(x), example).shape
    except (TypeError, ValueError, AttributeError) as error:
        shape = str(error)
    if isinstance(shape, str) or len(shape) != 1 or shape[0] > columns:
        raise ValueError(
            f"The decoder must take ({inputs},) to the {columns} targets, or to fewer principal components "
            f"of them, and gave: {shape}"
        )
    return shape[0]


@compiled
def _scaled_targets(
    values: Inexact[Array, "time channels"], held_out: Array, outputs: int
) -> tuple[Components, Array, Bool[Array, ""]]:
    """Also whether any sample has some of the targets and lacks others."""
    components = Components.of(jnp.where(held_out[:, None], jnp.nan, values), outputs)
    scaled = components.scaled(values)
    counts = (~jnp.isnan(scaled)).sum(1)
    has_gaps = ((counts > 0) & (counts < components.seen.sum())).any()
    return components, jnp.where(is_present(scaled), as_real(zero_filled(scaled)), jnp.nan), has_gaps


@compiled
def _pairs(
    values: Array,
    starts: Array,
    held_out: Array,
    reference: Model,
    components: Components,
    wanted: Array,
    on_outputs: bool,
) -> tuple[Array, Pairs]:
    training = reference.scaling.apply_to_record(jnp.where(held_out[:, None], jnp.nan, values), starts)
    reflections = gap_reflections(training, min(reference.delays, _MOST_LAGS))
    past, directions = (
        Past.of(values, starts, reference.scaling, reflections, reference.delays),
        components.directions,
    )
    if on_outputs:
        missing = jnp.isnan(wanted)
        missing = missing if len(directions) == wanted.shape[1] else missing.all(1, keepdims=True)
        outputs = safe_divide(zero_filled(wanted) @ directions.T, (directions**2).sum(1))
        wanted = jnp.where(missing, jnp.nan, outputs)
    return reflections, Pairs.of(past, wanted, held_out, reference.delays)


@compiled_unoptimised
def _first_descent(decoding: Decoding, optimiser: Any, train_filters: bool) -> Descent:
    return Descent.at(decoding.first_parameters(train_filters), optimiser, decoding.dt.dtype, averaged=True)


@compiled_unoptimised
def _trained(decoding: Decoding, best: DecoderParameters) -> tuple[AnalyticBasis, Decoder]:
    return decoding.family_at(best), decoding.decoder_at(best)
