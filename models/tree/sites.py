"""The random choices of a tree merge, as NumPyro sites.

A *merge* is a function that builds a new signal level by level, and at each level chooses which parts of a
source to copy. It describes each level's choices by a `Law`, a distribution over an integer array. That law
depends on the choices that were made above it.
"""

from collections.abc import Callable
from functools import partial

from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import Distribution, constraints

from dtprob.core.tracing import batch_shape_of, broadcast_map, split_keys
from dtprob.inference.merging.choices import Law
from dtprob.models.shared.sites import checked_site

Site = Callable[[str, Law], Array]
"""Given a site's name and its law, it returns the choices there."""
ChoicesMade = dict[str, Array]
"""The choices so far, by the names of their sites."""


class _SiteReachedError(Exception):
    """Stops a merge at the site whose law is wanted, and carries that law."""


class Choices(Distribution):
    """The distribution of one level's choices, given the earlier ones.

    `made` holds the earlier choices, and `ranks` the number of event axes of each. Without a plate, `law` is
    the distribution. Inside one, the earlier choices have batch axes too, and `law` gives only the shape and
    the support. `law_given` then finds the law for each element of the batch, from that element's earlier
    choices.
    """

    def __init__(
        self, law: Law, law_given: Callable[[ChoicesMade], Law], made: ChoicesMade, ranks: dict[str, int]
    ) -> None:
        batch_shape = batch_shape_of(made, ranks)
        # Without a batch, the law that the merge has just reached is the only one.
        self._law_given = law_given if batch_shape else lambda _: law
        self._made, self._ranks, self._num_options = made, ranks, law.options
        super().__init__(batch_shape, law.shape)

    @constraints.dependent_property(is_discrete=True)
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.integer_interval(0, self._num_options - 1), self.event_dim)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        # `broadcast_map` is a vmap over all batch axes. Its last argument is each input's rank without them.
        keys = split_keys(key, (*sample_shape, *self.batch_shape))
        return broadcast_map(
            lambda made, key: self._law_given(made).draw(key), (self._made, keys), (self._ranks, 0)
        )

    def log_prob(self, value: Array) -> Array:
        return broadcast_map(
            lambda made, value: self._law_given(made).log_prob(value),
            (self._made, value),
            (self._ranks, self.event_dim),
        )


def with_sites(merge: Callable[[Site], Array]) -> Array:
    """Run `merge(site)`, with a NumPyro site for each of its calls of `site(name, law)`.

    Inside a plate the run follows the first element of the batch, only to find the sites. Each later law,
    and the result, come from replaying the merge for every element.
    """
    made: ChoicesMade = {}
    ranks: dict[str, int] = {}

    def site(name: str, law: Law) -> Array:
        value = checked_site(name, Choices(law, partial(_law_at, merge), dict(made), dict(ranks)))
        made[name], ranks[name] = value, len(law.shape)
        num_batch_axes = value.ndim - len(law.shape)
        return value[(0,) * num_batch_axes]

    first_result = merge(site)
    if not batch_shape_of(made, ranks):
        return first_result
    return broadcast_map(lambda choices: merge(lambda name, _: choices[name]), (made,), (ranks,))


def _law_at(merge: Callable[[Site], Array], made: ChoicesMade) -> Law:
    """Replay the merge with the choices `made`, and return the law of the first site that they lack."""

    def replay(name: str, law: Law) -> Array:
        if name not in made:
            raise _SiteReachedError(law)
        return made[name]

    try:
        merge(replay)
    except _SiteReachedError as reached:
        return reached.args[0]
    raise AssertionError("the merge has no further site")
