"""Campbell, Dalton, Gibson and Thomas (2002): a fire, a motion that repeats, and a face."""

from functools import partial

import jax
import numpy as np
from common import draw_rows, footage, parser, report, strip

import dtprob

options = parser(__doc__, "campbell2002.png")
options.add_argument("--cycle", help="a clip of motion that repeats")
options.add_argument(
    "--face", nargs=2, metavar=("CLIP", "CSV"), help="a face, and the landmarks of some or all of its frames"
)
given = options.parse_args()
count, size = (60, (48, 36)) if given.quick else (211, (160, 120))
rows = {}


def experiment(name: str, clip: np.ndarray, fits: dict) -> None:
    """As in the paper's figure 1, a signature is a path in the source's first two principal components."""
    mean = clip.mean(0).ravel()
    basis = np.linalg.svd(clip.reshape(len(clip), -1) - mean, full_matrices=False)[2][:2].T
    draws = {label: np.asarray(fit(clip).sample(jax.random.key(0), len(clip))) for label, fit in fits.items()}
    for label, frames in ({"source": clip} | draws).items():
        rows[f"{name}, {label}"] = [(frames.reshape(len(frames), -1) - mean) @ basis, *strip(frames)]
    for label, frames in draws.items():
        report(f"{name}, {label}", clip, frames, "contrast", "motion", "detail", "novelty")


plain = partial(dtprob.DynamicTexture.fit, lags=2, state_dim=9, method="least-squares", linear=True)
experiment(
    "fire",
    footage(given.clip, "flame", count, size),
    {"as published": plain, "default": dtprob.DynamicTexture.fit},
)
if not given.quick:
    spline = partial(dtprob.PeriodicTexture.fit, method="paper")
    fits = {"without the spline": plain, "as published": spline, "default": dtprob.PeriodicTexture.fit}
    experiment("cycle", footage(given.cycle, "pendulum", count if given.cycle else 136, size), fits)
if given.face:
    whole = dtprob.read_video(given.face[0]).frames
    face = footage(given.face[0], "face", len(whole), size)
    points = (dtprob.read_landmarks(given.face[1], len(whole)) + 0.5) * np.divide(
        size, whole.shape[2:0:-1]
    ) - 0.5
    combined = partial(dtprob.AppearanceTexture.fit, landmarks=dtprob.propose_landmarks(face, points))
    fits = {"without the shape": partial(plain, state_dim=20), "as published": partial(combined, linear=True)}
    experiment("face", face, fits | {"default": combined})
draw_rows(given.output, rows, ("signature", "", "frames", "", "a row against time"))
