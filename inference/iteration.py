"""The loop that every iterative fit runs, for exact and for noisy objectives."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jaxtyping import ArrayLike

from dtprob.core.checks import check_count, check_positive
from dtprob.core.errors import InputError

State = TypeVar("State")
Callback = Callable[[int, float], object]

# A noisy objective has settled after this many iterations without a new record.
PATIENCE = 3


class Stopping(NamedTuple):
    max_iterations: int
    tolerance: float
    """The least gain in the objective that is worth another iteration."""
    callback: Callback | None = None


def maximise(step: Callable[[State], tuple[ArrayLike, State]], state: State, stopping: Stopping) -> State:
    """Repeat `step`, which returns the objective at its argument and a better argument.

    The callback sees the start as iteration 0. The result is the last state that it saw: a step
    that loses, as rounding can make one do at the top, is dropped and ends the loop.
    """
    best, best_objective = state, -math.inf
    for iteration in range(stopping.max_iterations + 1):
        value, proposal = step(state)
        objective = float(value)  # type: ignore[arg-type]
        gain = objective - best_objective
        if not (math.isfinite(objective) and gain >= 0):
            if iteration == 0:
                raise FloatingPointError("the objective is not finite at the start")
            break
        best, best_objective, state = state, objective, proposal
        if stopping.callback is not None:
            stopping.callback(iteration, objective)
        if gain < stopping.tolerance:
            break
    return best


def settle(step: Callable[[State], tuple[ArrayLike, State]], state: State, stopping: Stopping) -> State:
    """`maximise` for a Monte Carlo objective, which can fall by chance: stop once it has stopped gaining."""
    record, since = -math.inf, 0
    for iteration in range(stopping.max_iterations + 1):
        value, proposal = step(state)
        objective = float(value)  # type: ignore[arg-type]
        if not math.isfinite(objective):
            raise FloatingPointError("the objective is not finite")
        if stopping.callback is not None:
            stopping.callback(iteration, objective)
        record, since = (objective, 0) if objective > record + stopping.tolerance else (record, since + 1)
        if since == PATIENCE or iteration == stopping.max_iterations:
            break
        state = proposal
    return state


def check_stopping(max_iterations: int, tolerance: float, callback: Callback | None) -> Stopping:
    if callback is not None and not callable(callback):
        raise InputError("callback must be a function of the iteration and the objective")
    tolerance = 0 if tolerance == 0 else check_positive("tolerance", tolerance)
    return Stopping(check_count("max_iterations", max_iterations, 0), tolerance, callback)
