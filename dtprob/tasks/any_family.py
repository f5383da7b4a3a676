"""Questions that can be asked of a model of any family. This module does not import JAX."""

from typing import Any

Model = Any
"""A model of any family. The families share their method names, but have no common base class."""


def point_estimate(model: Model) -> Model:
    """Return the point estimate of a Bayesian model, and any other model as it is."""
    return getattr(model, "estimate", model)


def signal_kind(model: Model) -> str:
    """Return what the model draws: "video", "image" or "sound". Only a tree texture has a choice."""
    return getattr(model, "kind", "video")
