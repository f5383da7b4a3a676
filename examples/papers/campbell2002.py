"""Repeat the experiments of Campbell, Dalton, Gibson and Thomas (2002) on autoregressive video textures.

The paper models a fire by a second-order autoregression on its principal components (section 3), a motion
that repeats by adding a closed spline (4.1), and a face by a combined model of shape and texture (4.2). Each
runs with the paper's settings ("as published") and with dtprob's ("default"). The face needs `--face`.

The script prints the scores of `dtprob.compare` for each sample. It writes a figure with frames of each
source and sample, and with their *signatures*: as in the paper's figure 1, the paths that they take through
the source's first two principal components. docs/dynamic-texture.md discusses the results.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from common import CLIP_TITLES, clip_panels, make_parser, print_scores, read_clip, read_or_render, save_figure

import dtprob

# The lengths of the paper's clips of a campfire and of a walking horse.
FIRE_FRAMES = 211
CYCLE_FRAMES = 136
# How many principal components the paper keeps.
FIRE_COMPONENTS = 9
FACE_COMPONENTS = 20

parser = make_parser(__doc__, "campbell2002.png")
parser.add_argument("--cycle", help="a clip of motion that repeats")
parser.add_argument(
    "--face", nargs=2, metavar=("CLIP", "CSV"), help="a face, and the landmarks of some or all of its frames"
)
args = parser.parse_args()
num_frames, size = (60, (48, 36)) if args.quick else (FIRE_FRAMES, (160, 120))


def experiment(name: str, clip: np.ndarray, fits: dict[str, Callable]) -> dict[str, list[np.ndarray]]:
    """Fit the clip with each of `fits`, print the scores of its sample, and return the figure's rows."""
    mean = clip.mean(0).ravel()
    _, _, components = np.linalg.svd(clip.reshape(len(clip), -1) - mean, full_matrices=False)
    samples = {
        label: np.asarray(fit(clip).sample(jax.random.key(0), len(clip))) for label, fit in fits.items()
    }
    for label, frames in samples.items():
        print_scores(f"{name}, {label}", clip, frames, "contrast", "motion", "detail", "novelty")

    rows = {}
    for label, frames in ({"source": clip} | samples).items():
        signature = (frames.reshape(len(frames), -1) - mean) @ components[:2].T
        rows[f"{name}, {label}"] = [signature, *clip_panels(frames)]
    return rows


# This is the paper's basic model. `linear=True` leaves out dtprob's correction of colours and contrast.
fit_autoregression = partial(
    dtprob.DynamicTexture.fit, lags=2, state_dim=FIRE_COMPONENTS, method="least-squares", linear=True
)

fire = read_or_render(args.clip, "flame", num_frames, size)
rows = experiment("fire", fire, {"as published": fit_autoregression, "default": dtprob.DynamicTexture.fit})

if not args.quick:
    cycle = read_or_render(args.cycle, "pendulum", num_frames if args.cycle else CYCLE_FRAMES, size)
    fits = {
        "without the spline": fit_autoregression,
        "as published": partial(dtprob.PeriodicTexture.fit, method="paper"),
        "default": dtprob.PeriodicTexture.fit,
    }
    rows |= experiment("cycle", cycle, fits)

if args.face:
    clip_path, landmarks_path = args.face
    face_frames, full_height, full_width = dtprob.read_video(clip_path).frames.shape[:3]
    face = read_clip(clip_path, face_frames, size)
    # Resize the landmarks with the clip. Pixels' centres are whole numbers, so the picture starts at -0.5.
    scale = np.divide(size, (full_width, full_height))
    landmarks = (dtprob.read_landmarks(landmarks_path, face_frames) + 0.5) * scale - 0.5
    # `propose_landmarks` fills in the frames that have none.
    fit_appearance = partial(
        dtprob.AppearanceTexture.fit, landmarks=dtprob.propose_landmarks(face, landmarks)
    )
    fits = {
        "without the shape": partial(fit_autoregression, state_dim=FACE_COMPONENTS),
        "as published": partial(fit_appearance, linear=True),
        "default": fit_appearance,
    }
    rows |= experiment("face", face, fits)

save_figure(args.output, rows, ("signature", *CLIP_TITLES))
