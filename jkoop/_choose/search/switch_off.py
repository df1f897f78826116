"""The moment at which a drive stops, and a steady oscillation begins to ring down."""

import numpy as np
from jaxtyping import Float

from ..._data.samples import Values
from ..._estimate.modes.exponentials import Exponentials, Rates
from ..._estimate.modes.periodogram import Periodogram
from ..._estimate.modes.trust import detection_threshold
from .breaks import Break


def switch_off(values: Values, spectrum: Periodogram, speed: float) -> tuple[list[Break], Rates]:
    """Where a steady oscillation near this angular frequency begins to ring down, and its rates either side.

    Its amplitude need not jump, so each side takes the best of a bank of matched filters.
    """
    length = len(values)
    decays = np.append(0, np.geomspace(0.5, 200, 28))
    rates = 1j * speed - (decays[:, None] + 1j * np.arange(-4, 5) * 0.75).ravel() / length
    table = Exponentials.of(values, rates)
    products = table.project_blocks(values)
    sizes = table.energies(table.block_weights)

    def explained(side: slice) -> Float[np.ndarray, "blocks rates"]:
        power = (np.abs(np.cumsum(products[:, side], 1)) ** 2).sum(0)
        return (power / (np.cumsum(sizes[side], 0) + 1e-300))[side]

    before, after = explained(slice(None))[:-1] * (rates.real == 0), explained(slice(None, None, -1))
    both = before.max(1) + after[1:].max(1)
    block, size = int(both.argmax()), table.times.shape[1]
    at, found = size * (block + 1), rates[[before[block].argmax(), after[block + 1].argmax()]]
    peak = spectrum.around(complex(-4 / length, speed))[0]
    threshold = max(0.005 * peak, detection_threshold(length, values.shape[1]) * spectrum.level)
    rings = after[block + 1].max() > threshold and found[1].real * (length - at) < -0.5
    # The peak of a driven mode has many tall bins, and one of them is little of it.
    broad = spectrum.around(complex(-120 / length, speed))[0] - 80 * spectrum.level
    if not (rings and both[block] > max(0.9 * peak, 0.3 * broad, after[0].max() + threshold)):
        return [], found
    return [Break(0, at - size, at + size)], found
