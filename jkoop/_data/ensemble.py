"""Trajectories of one length, held as one array."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike

from .labelled import is_xarray
from .trajectory import Trajectory, as_array, is_pandas, working_dtype


class Trajectories(eqx.Module):
    """Marks an array's first axis as an ensemble: runs of one system, for one shared model.

    It stands wherever a list of trajectories does, and results for each run come back as one array. `fit`,
    `sweep` and `learn` do not loop over the runs.

    Attributes:
        values: Shape (trajectories, time, ...), as a vmapped `simulate` gives it. Pad short runs with NaN.

    Example:
        ```python
        ys = np.cos(0.3 * np.arange(60) + np.arange(1000)[:, None])
        model = jkoop.fit(jkoop.Trajectories(ys), delays=20, rank=2)
        assert model.forecast(jkoop.Trajectories(ys[:3]), 10).shape == (3, 10)
        ```
    """

    values: ArrayLike


@dataclasses.dataclass(frozen=True)
class Members(Sequence[Trajectory]):
    """A member is cut out only when it is asked for."""

    end_to_end: Trajectory
    length: int

    @staticmethod
    def of(ensemble: Trajectories) -> "Members":
        given: Any = ensemble.values
        items = given if isinstance(given, list | tuple) else [given]
        if any(
            is_pandas(one) or is_xarray(one) or one.shape != items[0].shape
            for one in items
            if hasattr(one, "shape")
        ):
            raise ValueError(
                "Trajectories takes one plain array. Pass labelled or unequal trajectories as a list instead."
            )
        array = as_array(given)
        if array.ndim < 2 or not array.size:
            raise ValueError(f"Trajectories needs the shape (trajectories, time, ...), not {array.shape}.")
        return Members(Trajectory.of(array.reshape(-1, *array.shape[2:])), array.shape[1])

    @property
    def stacked(self) -> Any:
        return self.end_to_end.samples.reshape(len(self), self.length, -1)

    def with_stacked(self, stacked: Any) -> "Members":
        values = stacked.reshape(-1, stacked.shape[2])
        dtype = working_dtype(values.dtype)
        return Members(dataclasses.replace(self.end_to_end, values=values, dtype=dtype), self.length)

    def __len__(self) -> int:
        return len(self.end_to_end.values) // self.length

    def __getitem__(self, index: Any) -> Any:
        first = range(len(self))[index] * self.length
        return dataclasses.replace(
            self.end_to_end, values=self.end_to_end.values[first : first + self.length]
        )
