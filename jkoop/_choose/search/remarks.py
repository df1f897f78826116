"""What `fit` tells the user of a search: why the model is as it is, and where its rates are rough."""

import numpy as np

from ..._model.model import Model
from ..._reporting.diagnostics import warn
from ..._reporting.text import listed
from .modulation import Modulation
from .search import Findings

_DEEP_MODULATION = 0.05
_MAIN_SHARE = 0.02
"""A rich record always has some faint line that wanders."""
_MOST_CYCLES_OF_A_TREND = 10
_FEWEST_DECAY_TIMES = 4
"""A driven mode's damping has a relative error of one over the root of the decay times in the record."""


def reasons(findings: Findings, rank: int, delays: int) -> list[str]:
    def counted(count: int, noun: str) -> str:
        return f"{count} {noun}{'s' * (count != 1)}"

    lines = sum(not mode.driven for mode in findings.modes)
    driven = sum(mode.driven and mode.trusted for mode in findings.modes)
    broad = len(findings.modes) - lines - driven
    several = any(each.trajectory for each in findings.breaks)
    starts = listed([f"{stop}{f' of trajectory {index}' * several}" for index, _, stop in findings.breaks])
    texts = [
        (
            findings.decimation > 1,
            f"searched in means of {findings.decimation} samples, because the record is oversampled",
        ),
        (
            starts,
            f"the record is struck or starts anew near sample {starts}, so amplitudes are refitted there",
        ),
        (
            lines,
            f"{counted(lines, 'line')} above the noise, fitted over the whole record by maximum likelihood",
        ),
        (
            driven,
            f"{counted(driven, 'driven mode')} found by what the past predicts, alike in several windows",
        ),
        (broad, f"{counted(broad, 'broad pole')} kept for the colour of the noise, and not trusted"),
    ]
    return [
        *(text for given, text in texts if given),
        f"rank {rank} holds them, and {delays} delays forecast the record best",
    ]


def doubts(proposed: Findings, judged: Findings, model: Model, samples: int) -> list[str]:
    """Notes and warnings where the trusted modes are much less than the record holds."""
    notes = []
    if judged.cut_short:
        notes.append("the search ran out of its budget of work")
        warn(
            "The search ran out of its budget of work, so the model has the strongest modes, and weaker "
            "ones may be missing. For those, fit a shorter stretch, or one band, filtered and decimated."
        )
    refused = sum(
        old.trusted and not new.trusted for old, new in zip(proposed.modes, judged.modes, strict=True)
    )
    rates, trusted = np.asarray(model.spectrum.rates), np.asarray(model.trusted)
    fast = np.abs(rates.imag) * samples > 2 * np.pi * _MOST_CYCLES_OF_A_TREND
    # A trend under a trusted oscillation is no surprise.
    counted = fast if (fast & trusted).any() else np.abs(rates) * samples > 1e-3
    energies = counted * np.nan_to_num(np.asarray(model.spectrum.amplitudes)) ** 2
    if refused and energies[~trusted].sum() > energies.sum() / 2:
        notes.append("most of the record is fitted by lines that it does not bear out")
        warn(
            "Most of the record is fitted by lines that cancel, or that move when it is cut, so they are not "
            "trusted. They describe a shape, such as a corner or a pulse. Fit a stretch that lacks it."
        )
    return notes


def caveats(findings: Findings, samples: int, dt: float) -> list[str]:
    """Notes on the trusted modes whose growth rate is rough. Those that matter are also warnings."""
    notes = []
    for mode in (mode for mode in findings.modes if mode.trusted):
        name = f"mode at frequency {mode.rate.imag / (2 * np.pi * dt):.4g}"
        decay_times = -mode.rate.real * samples
        if mode.modulation:
            notes.append(f"the {name} changes its {_change(mode.modulation, dt)}")
            if mode.modulation.depth > _DEEP_MODULATION and mode.modulation.share > _MAIN_SHARE:
                warn(
                    f"Along the record {notes[-1]}. One eigenvalue describes that only roughly, and modes "
                    "too close to tell apart can look the same. jkoop.track follows the change."
                )
        elif mode.driven and decay_times < _FEWEST_DECAY_TIMES:
            notes.append(f"the record lasts only {decay_times:.1f} decay times of the driven {name}")
            warn(
                f"The damping may be off by half or more: {notes[-1]}. Use a longer record, or fit a stretch "
                "in which the mode rings down freely."
            )
    return notes


def _change(modulation: Modulation, dt: float) -> str:
    early, late = modulation.early / dt, modulation.late / dt
    step = late - early
    parts = [
        (step.real, f"growth rate from {early.real:.3g} to {late.real:.3g}"),
        (step.imag, f"frequency by {step.imag / (2 * np.pi):+.3g}"),
    ]
    return " and its ".join(text for size, text in parts if abs(size) >= 0.2 * abs(step))
