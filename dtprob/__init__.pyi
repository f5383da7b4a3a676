# The public names. lazy-loader reads this list, and so do editors and type checkers.

from . import distributions as distributions
from . import inference as inference
from .camera.locking import stabilize as stabilize
from .core.errors import DtprobError as DtprobError
from .core.errors import DtprobWarning as DtprobWarning
from .distributions.potts import Potts as Potts
from .families.files import load as load
from .families.files import save as save
from .media.annotations.landmarks import read_landmarks as read_landmarks
from .media.annotations.landmarks import write_landmarks as write_landmarks
from .media.clips.reading import Video as Video
from .media.clips.reading import read_video as read_video
from .media.clips.stills import read_image as read_image
from .media.clips.stills import write_image as write_image
from .media.encoding.writing import write_video as write_video
from .media.sound.files import Sound as Sound
from .media.sound.files import read_sound as read_sound
from .media.sound.files import write_sound as write_sound
from .metrics.comparison import compare as compare
from .models.appearance.landmarks import propose_landmarks as propose_landmarks
from .models.appearance.texture import AppearanceTexture as AppearanceTexture
from .models.dynamic.bayes import dynamics_prior as dynamics_prior
from .models.dynamic.ensemble import BayesianTexture as BayesianTexture
from .models.dynamic.texture import DynamicTexture as DynamicTexture
from .models.layered.approximate import ApproximateLayeredTexture as ApproximateLayeredTexture
from .models.layered.texture import LayeredTexture as LayeredTexture
from .models.mixture.texture import MixtureTexture as MixtureTexture
from .models.multiscale.texture import MultiscaleTexture as MultiscaleTexture
from .models.periodic.texture import PeriodicTexture as PeriodicTexture
from .models.stitched.texture import StitchedTexture as StitchedTexture
from .models.tree.texture import TreeTexture as TreeTexture
from .plots.models import plot as plot
from .scenes.render import render_scene as render_scene
from .scenes.render import scene_wind as scene_wind
from .tasks.detection import detect as detect
from .tasks.extension import extend as extend
from .tasks.inpainting import inpaint as inpaint
from .tasks.segmentation import segment as segment

__version__: str
