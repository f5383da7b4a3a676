"""Finding out whether the user has set a NumPyro site, before a model's program decides how to declare it.

NumPyro's `condition` and `do` pass over a deterministic or an unknown site without a word. A program that
asks first can turn such a site into a random one, or raise an error.

NumPyro has no documented way to ask: every site that an enclosing `condition` sees, an enclosing `trace`
records. So `given_value` sends the handlers one message, and withdraws it before it is recorded. That relies
on three facts about NumPyro's handlers, which `_ProbeMessage` notes and tests/test_handlers.py pins.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple, NoReturn

import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.primitives import apply_stack

from dtprob.core.errors import InputError
from dtprob.core.tracing import is_concrete

# A conditioned value agrees with a computed one if they differ by at most this share of the largest entry.
RELATIVE_TOLERANCE = 1e-3


class _WithdrawnError(Exception):
    """Raised to stop a probe on its way through the handlers, before one of them records it."""


class Given(NamedTuple):
    """What the enclosing handlers hold for a site."""

    condition: Any = None
    """The value that `handlers.condition` gives it."""
    intervened: bool = False
    """Whether `handlers.do` sets it."""

    def __bool__(self) -> bool:
        return self.intervened or self.condition is not None


class _ProbeMessage(dict[str, Any]):
    """The message of an observed site, which notes what the handlers do to it and is never recorded.

    NumPyro passes each site through the handlers as a dict, which they change in place. `answer` holds what
    those changes have revealed.
    """

    answer = Given()

    def __setitem__(self, key: str, value: Any) -> None:
        # `substitute` sets the value too, but only `condition` goes on to mark the site as observed.
        if key == "is_observed" and value:
            self.answer = Given(condition=self["value"])
        # `do` writes its own id into each message that it is about to change.
        if key == "_intervener_id":
            self.answer = Given(intervened=True)
        super().__setitem__(key, value)

    def copy(self) -> NoReturn:
        """Withdraw the probe before it has any effect: `trace` and `do` copy a message before they act."""
        raise _WithdrawnError


def given_value(name: str) -> Given:
    """Return what an enclosing `handlers.condition` or `handlers.do` holds for the site `name`.

    The result is falsy if neither sets the site.
    """
    # These are the entries that `numpyro.sample` puts in a message. The site has a dummy value, so that no
    # handler draws one.
    probe = _ProbeMessage(
        type="sample",
        name=name,
        fn=dist.Delta(np.zeros(()), validate_args=False),
        args=(),
        kwargs={"rng_key": None, "sample_shape": ()},
        value=np.zeros(()),
        scale=None,
        is_observed=True,
        intermediates=[],
        cond_indep_stack=[],
        infer={},
    )
    # `handlers.reparam` may pick the probe by its name. Its reparameteriser then fails an assertion that the
    # site is not observed, which also ends the probe.
    with suppress(_WithdrawnError, AssertionError):
        apply_stack(probe)
    return probe.answer


def derived_site(name: str, value: Array, sources: Sequence[str]) -> Array:
    """Record `value` as a deterministic site that is computed from the sites named in `sources`.

    `do` may not set it, and `condition` may set it only to the value that it already has. Traced values
    cannot be compared, so they are accepted if all the sources are set too.
    """
    given, intervened = given_value(name)
    if intervened:
        raise InputError(
            f"the site {name!r} follows from {' and '.join(map(repr, sources))}, so `do` cannot set it; "
            "intervene on those"
        )
    if given is not None:
        if is_concrete(given, value):
            tolerance = RELATIVE_TOLERANCE * np.abs(np.asarray(value)).max()
            agrees = np.shape(given) == value.shape and np.allclose(given, value, atol=tolerance)
        else:
            agrees = all(map(given_value, sources))
        if not agrees:
            raise InputError(
                f"the site {name!r} follows from {' and '.join(map(repr, sources))}, and cannot be "
                "conditioned on another value; condition those, or the video"
            )
    return numpyro.deterministic(name, value)


def refuse_states(remedy: str) -> None:
    """Raise an error, ending in the advice `remedy`, if the user sets the site "states".

    Most models have that site. Those that do not call this, since NumPyro would silently ignore the request.
    """
    if given_value("states"):
        raise InputError(f"this model has no site 'states' to condition or to set; {remedy}")
