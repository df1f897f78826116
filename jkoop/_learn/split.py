"""The stretch that trains and the stretch that validates. Nothing of the second reaches the first."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from .._data.record import Record
from .._estimate.arguments import as_estimator
from .._estimate.assemble import model_in_basis
from .._estimate.gaps import filled
from .._model.model import Model
from .._numerics.namespace import using_numpy, xp
from .._numerics.runs import within
from .._numerics.tracing import concrete
from .._subspace.bases.hankel_svd import HankelSVD
from .._subspace.hankel.problem import on_record

_SHARE = 0.2
_DECODER_SHARE = 0.1
"""A decoder is short of samples long before it is short of evidence for its best step."""
_FEWEST_WHOLE = 4
"""Fewer whole trajectories than this say too little of the others."""


def default_horizon(record: Record, delays: int) -> int:
    """A fifth of the window, or less if gaps or the record's ends would then spoil most examples."""
    half = record.whole_windows(delays + 1) / 2
    return next(h for h in range(max(1, delays // 5), 0, -1) if record.whole_windows(delays + h) >= half)


def split_record(
    measured: Record, whole: Record, svd_model: Model, span: int, validation: float | None
) -> tuple[list[Record], Model]:
    """Each stretch with the other blanked out, or one record for both; and the SVD model of the first.

    `whole` is `measured` with any gaps filled.
    """
    if not whole.whole_windows(span):
        raise ValueError(
            f"Learning needs a whole stretch of delays + horizon = {span} samples, and this record of "
            f"{whole.length} has none. Use fewer delays, a shorter horizon, or jkoop.fill_gaps."
        )
    early = ~_held_out(whole, span, validation)
    if early.all():
        return [whole], svd_model
    parts = [only(measured, early), only(whole, ~early)]
    if whole is not measured and _has_samples(parts[0]):
        parts[0] = filled(parts[0], svd_model.delays, svd_model.rank)
    if early.sum() <= span or not all(part.whole_windows(span) for part in parts):
        trouble = f"Training and validation each need a whole stretch of delays + horizon = {span} samples."
    else:
        reference = _svd_model_of(parts[0], svd_model)
        active = concrete(reference.active)
        if active is None or active.all():
            return parts, reference
        trouble = f"The stretch before validation holds only {active.sum()} of {reference.rank} coordinates."
    if validation is None:
        return [whole], svd_model
    raise ValueError(f"{trouble} Use fewer delays, a shorter horizon, jkoop.fill_gaps, or validation=0.")


def held_out_samples(record: Record, delays: int, validation: float | None) -> Bool[np.ndarray, " time"]:
    """For a decoder. It is judged on new trajectories, so some are held out whole if there are enough."""
    return _held_out(record, delays, validation, _DECODER_SHARE, prefers_whole=True)


def _held_out(
    record: Record, span: int, validation: float | None, default: float = _SHARE, prefers_whole: bool = False
) -> Bool[np.ndarray, " time"]:
    """The end of each trajectory, since they may be unlike. Of many short ones, some are held out whole."""
    if validation is not None and not 0 <= validation < 1:
        raise ValueError(f"validation is a share of the record, from 0 to below 1, not {validation}.")
    share, starts, lengths = (
        default if validation is None else validation,
        record.starts,
        np.array(record.lengths),
    )
    if record.runs is not None:  # up to each one's last sample
        ends = record.runs.sum(1)
        lengths = np.maximum(ends[np.searchsorted(ends, starts + lengths, side="right") - 1] - starts, 0)
        lengths = np.minimum(lengths, record.lengths)
    usable = lengths >= span
    divisible = lengths > (3 * span if validation is None else 2 * span + 1)
    held = np.where(divisible, np.maximum(np.round(share * lengths), span + 1), 0)
    spaced = usable & (np.diff(np.floor(share * np.cumsum(usable)), prepend=0) > 0)
    if not divisible[usable].all() or (prefers_whole and spaced.sum() >= _FEWEST_WHOLE):
        if spaced.sum() >= _FEWEST_WHOLE or (validation and spaced.any()):
            held = lengths * spaced
        elif validation is None:
            held = 0 * lengths
        elif not divisible.any():  # for the caller to refuse
            held = lengths
    edges = np.column_stack([starts + lengths - held * (share > 0), starts + lengths]).ravel()
    with using_numpy():
        return np.asarray(within(xp.asarray(edges), record.length))


def _has_samples(record: Record) -> bool:
    return record.whole_windows(1) > 0


def only(record: Record, kept: np.ndarray) -> Record:
    module: Any = np if isinstance(record.values, np.ndarray) else jnp
    return record.with_values(module.where(kept[:, None], record.values, np.nan))


def _svd_model_of(record: Record, like: Model) -> Model:
    """It gives no warning: the fit of the whole record has given them."""
    basis = HankelSVD()
    settings = (like.dt, None, like.rank, basis, as_estimator(None, basis), like.origin)
    return on_record(model_in_basis, record, like.delays, like.scaling.choice, *settings)
