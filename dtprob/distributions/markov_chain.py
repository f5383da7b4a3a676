"""`MarkovChain`: a distribution over sequences of discrete states, optionally given evidence at each step.

The base class handles batches. It maps `_score` (the log density) and `_draw` over them, so those are written
for one chain, and `_ranks` tells it how many axes each array has without a batch.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from dtprob.core.checks import check_count
from dtprob.core.errors import InputError
from dtprob.distributions.batched import LabelDistribution
from dtprob.inference.discrete import chains
from dtprob.inference.discrete.hidden_markov import check_chain


class MarkovChain(LabelDistribution):
    """A sequence of (num_steps,) states, each a whole number below S that depends on the one before it.

    `sample` and `log_prob` are exact, and cost O(num_steps S^2). Leading axes broadcast as the batch shape.

    Args:
        initial: (..., S) probabilities of the first state.
        transition: (..., S, S), with the probability of going from i to j in row i.
        log_likelihoods: (..., num_steps, S), log p(y_t | state). With them, the distribution is the chain's
            posterior given the observations y_t. A row of zeros leaves its step unobserved, and a row that
            is -inf for all states but one fixes its step to that state.
    """

    pytree_data_fields: tuple[str, ...] = ("initial", "transition", "log_likelihoods")

    def __init__(
        self,
        initial: ArrayLike,
        transition: ArrayLike,
        *,
        num_steps: int,
        log_likelihoods: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        check_values = self._validate_args if validate_args is None else validate_args
        self.initial, self.transition, self.log_likelihoods = check_chain(
            initial, transition, log_likelihoods, values=check_values
        )
        self._num_labels = self.initial.shape[-1]
        num_steps = check_count("num_steps", num_steps)
        if log_likelihoods is not None and self.log_likelihoods.shape[-2] != num_steps:
            raise InputError(
                f"log_likelihoods has {self.log_likelihoods.shape[-2]} steps, but num_steps is {num_steps}"
            )
        super().__init__((num_steps,), validate_args)

    def _ranks(self) -> dict[str, Any]:
        return {"initial": 1, "transition": 2, "log_likelihoods": 2}

    def _chain(self) -> chains.Chain:
        """Build the normalised chain, conditioned on `log_likelihoods` if there are any."""
        evidence = self.log_likelihoods
        if evidence is None:
            evidence = jnp.zeros((*self.event_shape, self._num_labels), self.initial.dtype)
        chain, _log_likelihood = chains.given_evidence(self.initial, self.transition, evidence)
        return chain

    def _given_first(self, chain: chains.Chain, first: Int[Array, ""]) -> chains.Chain:
        """Return the chain that the later steps follow, once the `first` state is known.

        Here that changes nothing. The stitched model's `SourceTimes` overrides this for loops, whose path
        must end where it began.
        """
        return chain

    def _draw(self, key: PRNGKeyArray) -> Int[Array, "T"]:
        chain = self._chain()
        # The key is used twice on purpose: with it, `draw_path` starts from the state that `draw_first` gave.
        first = chains.draw_first(key, chain.initial)
        return chains.draw_path(key, self._given_first(chain, first))

    def _score(self, states: Array) -> Float[Array, ""]:
        path = states.astype(jnp.int32)
        # `chains` writes log 0 as a large negative number, and `exact_zero` turns that back into -inf.
        score = chains.exact_zero(chains.path_log_prob(self._given_first(self._chain(), path[0]), path))
        return jnp.where(self.support(states), score, -jnp.inf)
