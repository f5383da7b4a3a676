"""Finding out whether the user has conditioned a site, before a program decides how to write that site.

NumPyro's `condition` passes over a deterministic or an unknown site without a word. A program that asks first
can turn such a site into a random one, or raise an error.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.primitives import apply_stack

from dtprob.errors import InputError
from dtprob.tracing import is_concrete

# Conditioned values agree with computed ones if they are this close, relative to the largest.
AGREEMENT = 1e-3


class _WithdrawnError(Exception):
    pass


class _Enquiry(dict[str, Any]):
    """The message of an observed site, which notes what `condition` does to it and is never recorded."""

    answer: Any = None

    def __setitem__(self, key: str, value: Any) -> None:
        # `substitute` sets the value too, but only `condition` goes on to mark the site as observed.
        if key == "is_observed" and value:
            self.answer = self["value"]
        super().__setitem__(key, value)

    def copy(self) -> NoReturn:
        """`trace` records a copy."""
        raise _WithdrawnError


def conditioned_value(name: str) -> Any:
    """The value that an enclosing `handlers.condition` holds for this site, or None."""
    enquiry = _Enquiry(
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
    # A reparameteriser that goes by names alone asserts that its sites are not observed.
    with suppress(_WithdrawnError, AssertionError):
        apply_stack(enquiry)
    return enquiry.answer


def derived_site(name: str, value: Array, sources: Sequence[str]) -> Array:
    """A deterministic site that follows from `sources`. Conditioning it on anything else is an error."""
    given = conditioned_value(name)
    if given is not None:
        if is_concrete(given, value):
            slack = AGREEMENT * np.abs(np.asarray(value)).max()
            agrees = np.shape(given) == value.shape and np.allclose(given, value, atol=slack)
        else:
            agrees = all(conditioned_value(source) is not None for source in sources)
        if not agrees:
            raise InputError(
                f"the site {name!r} follows from {' and '.join(map(repr, sources))}, and cannot be "
                "conditioned on another value; condition those, or the video"
            )
    return numpyro.deterministic(name, value)


def refuse_states(remedy: str) -> None:
    """For the families that have no site "states", unlike the others."""
    if conditioned_value("states") is not None:
        raise InputError(f"this model has no site 'states' to condition; {remedy}")
