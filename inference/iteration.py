"""The loops that iterative fits run: `maximise` for an exact objective, and `maximise_noisy` for a noisy one.

Both repeat a function `step(state)`, such as one iteration of EM. It returns the objective at the state that
it was given, and the next state. The loops run in Python, so that they can stop early and report progress.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jaxtyping import ArrayLike

from dtprob.core.checks import check_count, check_positive
from dtprob.core.errors import InputError

State = TypeVar("State")
Callback = Callable[[int, float], object]
"""A function of the iteration's number and its objective. The start is iteration 0."""

# A noisy objective has converged once this many iterations in a row have not reached a new best.
PATIENCE = 3


class Stopping(NamedTuple):
    """When a loop stops, and where it reports its progress."""

    max_iterations: int
    tolerance: float
    """The least gain in the objective that is worth another iteration."""
    callback: Callback | None = None


def maximise(step: Callable[[State], tuple[ArrayLike, State]], state: State, stopping: Stopping) -> State:
    """Repeat `step` until the objective gains less than the tolerance, and return the best state.

    Near the maximum, rounding can make a step lower the objective. Such a step is discarded and ends the
    loop, as does one whose objective is not finite. The callback is not called for it, so the result is
    always the last state that the callback was told about.
    """
    best, best_objective = state, -math.inf
    for iteration in range(stopping.max_iterations + 1):  # one more call scores the last update
        value, proposal = step(state)
        objective = float(value)  # type: ignore[arg-type]
        gain = objective - best_objective
        if not (math.isfinite(objective) and gain >= 0):
            if iteration == 0:
                raise FloatingPointError("the objective is not finite at the start")
            break
        best, best_objective = state, objective
        state = proposal
        if stopping.callback is not None:
            stopping.callback(iteration, objective)
        if gain < stopping.tolerance:
            break
    return best


def maximise_noisy(
    step: Callable[[State], tuple[ArrayLike, State]], state: State, stopping: Stopping
) -> State:
    """Repeat `step` until a Monte Carlo objective has stopped gaining, and return the last state scored.

    Such an objective can fall by chance, so one fall does not end the loop. It ends after PATIENCE iterations
    in a row have failed to beat the best objective by more than the tolerance.
    """
    best_objective, iterations_without_gain = -math.inf, 0
    for iteration in range(stopping.max_iterations + 1):
        value, proposal = step(state)
        objective = float(value)  # type: ignore[arg-type]
        if not math.isfinite(objective):
            raise FloatingPointError("the objective is not finite")
        if stopping.callback is not None:
            stopping.callback(iteration, objective)
        if objective > best_objective + stopping.tolerance:
            best_objective, iterations_without_gain = objective, 0
        else:
            iterations_without_gain += 1
        if iterations_without_gain == PATIENCE or iteration == stopping.max_iterations:
            break
        state = proposal
    return state


def check_stopping(max_iterations: int, tolerance: float, callback: Callback | None) -> Stopping:
    """Check these arguments of a user's fit, and return them as a `Stopping`."""
    if callback is not None and not callable(callback):
        raise InputError("callback must be a function of the iteration and the objective")
    tolerance = 0 if tolerance == 0 else check_positive("tolerance", tolerance)
    # Zero iterations are allowed, and only score the start.
    return Stopping(check_count("max_iterations", max_iterations, 0), tolerance, callback)
