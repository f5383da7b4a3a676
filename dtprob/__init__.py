"""Probabilistic models of video textures.

Names load on first use, so that importing the package does not import JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dtprob.errors import DtprobError, DtprobWarning

if TYPE_CHECKING:
    from dtprob.camera.locking import stabilize
    from dtprob.media.landmarks import read_landmarks, write_landmarks
    from dtprob.media.reading import Video, read_video
    from dtprob.media.sounds import Sound, read_sound, write_sound
    from dtprob.media.stills import read_image, write_image
    from dtprob.media.writing import write_video
    from dtprob.metrics import compare
    from dtprob.modelfile import load, save
    from dtprob.models.appearance.landmarks import propose_landmarks
    from dtprob.models.appearance.texture import AppearanceTexture
    from dtprob.models.dynamic.bayes import dynamics_prior
    from dtprob.models.dynamic.ensemble import BayesianTexture
    from dtprob.models.dynamic.texture import DynamicTexture
    from dtprob.models.layered.approximate import ApproximateLayeredTexture
    from dtprob.models.layered.distributions import Potts
    from dtprob.models.layered.texture import LayeredTexture
    from dtprob.models.multiscale.texture import MultiscaleTexture
    from dtprob.models.periodic.texture import PeriodicTexture
    from dtprob.models.stitched.texture import StitchedTexture
    from dtprob.models.tree.texture import TreeTexture
    from dtprob.plots.models import plot
    from dtprob.scenes.render import render_scene

__version__ = "0.1.0"

__all__ = [
    "AppearanceTexture",
    "ApproximateLayeredTexture",
    "BayesianTexture",
    "DtprobError",
    "DtprobWarning",
    "DynamicTexture",
    "LayeredTexture",
    "MultiscaleTexture",
    "PeriodicTexture",
    "Potts",
    "Sound",
    "StitchedTexture",
    "TreeTexture",
    "Video",
    "compare",
    "dynamics_prior",
    "load",
    "plot",
    "propose_landmarks",
    "read_image",
    "read_landmarks",
    "read_sound",
    "read_video",
    "render_scene",
    "save",
    "stabilize",
    "write_image",
    "write_landmarks",
    "write_sound",
    "write_video",
]

_HOMES = {
    "AppearanceTexture": "models.appearance.texture",
    "ApproximateLayeredTexture": "models.layered.approximate",
    "BayesianTexture": "models.dynamic.ensemble",
    "DynamicTexture": "models.dynamic.texture",
    "LayeredTexture": "models.layered.texture",
    "MultiscaleTexture": "models.multiscale.texture",
    "PeriodicTexture": "models.periodic.texture",
    "Potts": "models.layered.distributions",
    "Sound": "media.sounds",
    "StitchedTexture": "models.stitched.texture",
    "TreeTexture": "models.tree.texture",
    "Video": "media.reading",
    "compare": "metrics",
    "dynamics_prior": "models.dynamic.bayes",
    "load": "modelfile",
    "plot": "plots.models",
    "propose_landmarks": "models.appearance.landmarks",
    "read_image": "media.stills",
    "read_landmarks": "media.landmarks",
    "read_sound": "media.sounds",
    "read_video": "media.reading",
    "render_scene": "scenes.render",
    "save": "modelfile",
    "stabilize": "camera.locking",
    "write_image": "media.stills",
    "write_landmarks": "media.landmarks",
    "write_sound": "media.sounds",
    "write_video": "media.writing",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dtprob' has no attribute {name!r}")
    return getattr(import_module(f"dtprob.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
