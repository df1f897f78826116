import abc
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Bool

from ..filters.filters import Filters
from ..hankel.moments import Moments
from .dynamics import Dynamics


class Estimator(eqx.Module):
    """A way to get the dynamics of the coordinates from the filters and the record's moments."""

    corrects_bias: ClassVar[bool] = False
    """Whether a fit turns to instruments when the record's own decay contradicts the growth rates."""

    @abc.abstractmethod
    def estimate(self, filters: Filters, moments: Moments, active: Bool[Array, " rank"]) -> Dynamics:
        """Coordinates that are not `active` have zero moments, and their rows and columns are ignored."""

    @property
    def names(self) -> tuple[str, ...]:
        """The methods that this estimator may end up using."""
        return (type(self).__name__,)

    @property
    def needs_instruments(self) -> bool:
        """Whether it reads `moments.lagged`, which costs another pass."""
        return False
