"""Optimized DMD: eigenvalues moved until sums of exponentials fit the whole record best."""

from __future__ import annotations

from .._data.aliases import RecordLike
from .._estimate.refined import RefinementPlan
from .._estimate.subspace import SubspacePlan
from .._judge.judge import judge
from .._model.model import Model
from .._model.plan import Choice, Estimate, NoPlan, estimate, plan_of
from .._model.refit import problem_for
from .._model.updated import up_to_date
from .._reporting.diagnostics import public
from .._subspace.estimators.formulas import Refined


@public
def refine(model: Model, y: RecordLike, *, max_steps: int = 100) -> Model:
    """Improve a model's eigenvalues by variable projection, with Levenberg–Marquardt.

    For damped tones in white noise this is the maximum-likelihood estimate. It does not suit signals
    whose amplitudes or phases wander, and it lifts any constraint on growth. Each step costs O(L · rank²).

    Args:
        model: Where to start. Its frequencies should be right to within a cycle over the record.
        y: The record. Gaps are skipped, and each trajectory has amplitudes of its own.
        max_steps: The most steps to take.

    Returns:
        A new `Model`, with the same window and rank.

    Raises:
        ValueError: If the model has inputs, or the record does not suit it.

    Example:
        ```python
        y = np.cos(0.3 * np.arange(400)) + 0.2 * np.random.default_rng(0).normal(size=400)
        print(jkoop.refine(jkoop.fit(y, delays=20, rank=2), y).eigenvalues)
        ```
    """
    model = up_to_date(model)
    if model.known_inputs is not None:
        raise ValueError(
            "A record that inputs drive is no sum of exponentials, so refine does not apply. The default fit "
            "with inputs already has the least prediction error."
        )
    plan = plan_of(model)
    inner = SubspacePlan.holding(model, Refined()) if isinstance(plan, NoPlan) else plan.for_spectrum()
    start = Choice(inner, problem_for(model, y), trial=Estimate.of_judged(model))
    choice = RefinementPlan(inner, max_steps).extending(start)
    return judge(estimate(choice), choice)
