"""The plan of `fit(y, dt, max_rank=r)`: each record's own lines, chosen in arrays of fixed size."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._data.record import Record
from ..._data.samples import Values
from ..._data.scaling import Preprocess
from ..._judge.advice import is_known_to_have
from ..._model.model import Model
from ..._model.plan import Estimate, Plan, Problem
from ..._numerics.control import stop_gradient, when
from ..._numerics.convolution import filtered
from ..._numerics.dispatch import dispatched
from ..._numerics.linalg import nan_unless, zero_filled
from ..._numerics.namespace import xp
from ..._numerics.ragged import each, summed
from ..._numerics.tolerances import RESOLUTION
from ..._reporting.diagnostics import warn
from ..._reporting.status import Status, flag
from ..._subspace.estimators.formulas import Refined
from .free_response import is_free_response
from .lines import LOOSENESS, LineChoices
from .modes import Estimates, Modes
from .plan import ModePlan
from .projection import Pieces
from .screening import Screening
from .seeds import NOISE_ORDER, descended, free_prior, noise_taps, pruned, svd_seeds, with_brief_lines

_FEWEST_SAMPLES, _SAMPLES_A_MODE = 36, 4
"""A third of the samples is the seeds' window, which must hold the modes and the spare lines."""
_SPARE_LINES = 3
"""One for the constant, and a pair that shows whether `max_rank` was enough."""
_SLOWEST = 0.1
"""In radians over the record."""
_STEPS = 8
"""Of the last descent. A batch waits for its slowest member, and a sound line needs two or three."""


class BoundedPlan(Plan):
    max_rank: int = eqx.field(static=True)
    delays: int = eqx.field(static=True)
    """Of the model. The lines are estimated from the whole record."""
    preprocess: Preprocess

    @staticmethod
    def of(record: Record, max_rank: int, preprocess: Preprocess) -> BoundedPlan:
        length = max(record.lengths)
        if length < (least := max(_FEWEST_SAMPLES, _SAMPLES_A_MODE * max_rank)):
            raise ValueError(
                f"max_rank = {max_rank} needs at least {least} samples in a trajectory, and got {length}. "
                "Lower it, or give delays and rank."
            )
        return BoundedPlan(max_rank, length // _SAMPLES_A_MODE + 1, preprocess)

    def estimate(self, problem: Problem) -> Estimate:
        record = problem.record.without_derivative()
        if record.on_disk:
            raise ValueError(
                "These modes are chosen in memory. Pass a part, such as np.array(y[:1_000_000])."
            )
        chosen = _choose(record.values, tuple(record.lengths), self.max_rank, self.preprocess)
        found, status = _strongest(chosen.modes.estimate(problem.record), chosen, self.max_rank)
        estimate = ModePlan(chosen.modes, self.delays, Refined()).from_estimates(found, problem)
        return estimate._replace(evidence=_with_status(estimate.evidence, status))

    def advise(self, model: Model, problem: Problem) -> None:
        if is_known_to_have(model, Status.BIASED):
            warn(
                "No mode is trusted, since the record seems driven or has breaks, which max_rank does "
                "not look for. Leave max_rank out, or for a driven record give delays and rank."
            )
        elif is_known_to_have(model, Status.RANK_EXCEEDED):
            warn(f"The record holds more than max_rank = {self.max_rank}, so modes are missing. Raise it.")
        elif is_known_to_have(model, Status.NO_STEADY_MODE):
            warn("No steady mode was found. For a fuller search, leave max_rank out.")

    @property
    def needs_windows(self) -> bool:
        return False


class _Chosen(NamedTuple):
    modes: Modes
    energies: Float[Array, " lines"]
    unexplained: Bool[Array, ""]


@dispatched(lean=True, any_size=True)
def _choose(values: Values, lengths: tuple[int, ...], max_rank: int, preprocess: Preprocess) -> _Chosen:
    none, channels, round_off = xp.zeros(0, np.int32), values.shape[1], RESOLUTION(values)
    screening, directions = (
        Screening(preprocess, channels > 1, none, none),
        xp.eye(channels, dtype=values.dtype),
    )
    spans = tuple((index, 0, length) for index, length in enumerate(lengths) if length > NOISE_ORDER)
    parts = screening.apply(stop_gradient(values), lengths).components(directions)
    parts, count = [parts[index] for index, _, _ in spans], max_rank + _SPARE_LINES

    plain = Pieces.of(parts)
    rates, fits = descended(plain, svd_seeds(parts, count, round_off))
    taps = noise_taps(_joined_residuals(fits), round_off)
    whitened = [filtered(part, taps) for part in parts]
    # Coloured noise fills the leading singular vectors, and hides weaker lines.
    rates = when(taps[:-1].any(), lambda: svd_seeds(whitened, count, round_off), rates)
    white = Pieces.of(whitened)
    rates = pruned(white, white.fits(rates), rates, round_off)[0]
    rates, fits = descended(white, with_brief_lines(white, rates, round_off))
    rates, strengths = pruned(white, fits, rates, round_off)

    is_free, sound = is_free_response(plain, fits, rates, strengths)
    widths = xp.abs(zero_filled(rates).real) + 1 / white.longest
    prior = free_prior(rates, not xp.iscomplexobj(values), (LOOSENESS * widths) ** -2)
    # A trend has no optimum, since ever slower lines fit it ever better.
    prior = dataclasses.replace(prior, free=prior.free & (xp.abs(rates) * white.longest > _SLOWEST))
    candidates = prior.free & sound
    lines = LineChoices(prior, candidates, spans, taps, none, xp.ones(1, widths.dtype), False, _STEPS)
    kept, no_filter = tuple(range(max_rank)), xp.ones((1, 1), values.dtype)
    modes = Modes(lengths, False, screening, directions, 1, lines, None, (), kept, no_filter)
    energies = summed(lambda fit: fit.line_energies, plain.fits(rates))
    return _Chosen(modes, energies, ~is_free)


def _joined_residuals(fits: Any) -> Values:
    parts = each(lambda fit: xp.pad(fit.residual, ((0, 1), (0, 0)), constant_values=xp.nan), fits)
    return xp.concatenate(list(parts))


@dispatched(cheap=True)
def _strongest(found: Estimates, chosen: _Chosen, rank: int) -> tuple[Estimates, Array]:
    """So many of the lines, with conjugates together and the empty places last; and the status."""
    own = xp.arange(len(found.rates))
    leaders, trusted = xp.minimum(own, found.partners), found.trusted & found.trusted[found.partners]
    # A record with no line at all is still a model: that of its mean.
    wanted = xp.where(own == 0, trusted | xp.isnan(found.rates[1:]).all(), ~xp.isnan(found.rates))
    energies = xp.where(own == 0, xp.inf, chosen.energies[leaders])
    order = xp.lexsort((own, leaders, -energies, ~trusted, ~wanted))
    places = xp.argsort(order)[found.partners[order]][:rank]
    order = order[:rank]
    shown = wanted[order] & (places < rank)
    status = flag(wanted.sum() > rank, Status.RANK_EXCEEDED) | flag(chosen.unexplained, Status.BIASED)
    strongest = found._replace(
        rates=nan_unless(shown, found.rates[order]),
        shapes=found.shapes[order],
        partners=xp.where(shown, places, own[:rank]),
        trusted=trusted[order] & shown,
        redundant=found.redundant[order],
        errors=jax.tree.map(lambda part: part[order], found.errors),
        found=found.found[order],
    )
    return strongest, status


@dispatched(cheap=True)
def _with_status(evidence: Any, status: Array) -> Any:
    return evidence._replace(status=evidence.status | status)
