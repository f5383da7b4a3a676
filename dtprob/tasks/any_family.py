"""Questions that can be asked of a model of any family. This module does not import JAX.

A family is one class of model, such as the dynamic texture or the tree texture.
"""

from typing import Any

Model = Any
"""A model of any family. The families share their method names, but have no common base class."""


def point_estimate(model: Model) -> Model:
    """Return the single fit that a Bayesian model keeps beside its posterior, or any other model as it is."""
    return getattr(model, "estimate", model)


def signal_kind(model: Model) -> str:
    """Return what the model generates: "video", "image" or "sound".

    Only a tree texture has a `kind`, because all other families model video.
    """
    return getattr(model, "kind", "video")
