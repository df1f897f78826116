"""The same filters with other dynamics."""

import dataclasses
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array

from .._data.trajectory import as_array
from .._numerics.dispatch import dispatched
from .._reporting.status import Status
from .._subspace.estimators.dynamics import Dynamics
from .apply import require_single
from .dynamics import FittedDynamics
from .fields import ModelFields

M = TypeVar("M", bound=ModelFields)


def with_dynamics(model: M, generator: Any, step: Any) -> M:
    require_single(model)
    matrix = as_array(step if generator is None else generator)
    if (generator is None) == (step is None) or matrix.shape != model.step.shape:
        raise ValueError(f"Give either K or step, as a matrix of shape {model.step.shape}.")
    if np.iscomplexobj(matrix) and not np.iscomplexobj(model.step):
        raise ValueError("The model's coordinates are real, so its dynamics must be. Pass the real part.")
    return _with_matrix(model, matrix, generator is None)


@dispatched
def _with_matrix(model: M, matrix: Array, discrete: bool) -> M:
    dynamics = Dynamics(
        (matrix if discrete else matrix * model.dt).astype(model.step.dtype), discrete, model.method
    )
    status = model.status & ~np.int32(Status.DEFECTIVE | Status.BIASED)
    fields = FittedDynamics(dynamics, model.moments, model.active, status).model_fields(
        model.basis, model.scaling, model.system
    )
    return dataclasses.replace(model, **fields, intervals=None, closure=None)
