"""Repeat the experiments of Chan and Vasconcelos (2005), "Layered Dynamic Textures".

The paper assigns each pixel to one of several *layers*, each with its own dynamics. In the layered dynamic
texture (LDT), a layer's pixels share one hidden state. In the approximate model (ALDT), each pixel has its
own. A Markov random field makes neighbours' labels agree, except in the variants marked "-iid". Each of these
four runs with the paper's settings ("as published") and with dtprob's ("default").

For each segmentation, the script prints the share of horizontal neighbours whose labels differ. For the
source and for samples, it then prints each region's *tempo*, which is how fast it changes, and the *coupling*
of two regions, which runs from 0 if they are uncorrelated to 1. It writes a figure of the segmentations and
the samples. docs/layered-textures.md discusses the results.
"""

import jax
import numpy as np
from common import clip_panels, make_parser, read_or_render, save_figure

import dtprob

# For each variant, its class and its own arguments of `fit`. Without potentials, the labels are independent.
VARIANTS = {
    "LDT": (dtprob.LayeredTexture, {}),
    "LDT-iid": (dtprob.LayeredTexture, {"potentials": None}),
    "ALDT": (dtprob.ApproximateLayeredTexture, {}),
    "ALDT-iid": (dtprob.ApproximateLayeredTexture, {"potentials": None}),
}
SAMPLE_FRAMES = 1000

parser = make_parser(__doc__, "chan2005.png")
parser.add_argument("--layers", type=int, default=3, help="the number of layers")
args = parser.parse_args()
num_frames, size = (24, (24, 16)) if args.quick else (50, (96, 64))
state_dim = 2 if args.quick else 10  # the paper uses 10
grey = read_or_render(args.clip, "collage", num_frames, size).mean(-1, keepdims=True)


def published_settings(model_class: type) -> dict[str, object]:
    """Return the arguments of `fit` that turn off dtprob's own additions to the paper's method."""
    settings = {
        "method": "gibbs",  # Monte Carlo EM
        "noise": "shared",  # one noise variance for each layer, not for each pixel
        "borders": False,  # the random field is equally strong between all neighbours
        "max_iterations": 2 if args.quick else 5,
    }
    if model_class is dtprob.LayeredTexture:
        # There is no prior on the loadings, and no correction of the samples' colours and contrast.
        settings |= {"prior": False, "linear": True}
    return settings


def tempo(region: np.ndarray) -> float:
    """Return the size of a (frames, pixels) region's change from frame to frame, relative to its contrast."""
    return np.diff(region, axis=0).std() / region.std()


def coupling(first: np.ndarray, second: np.ndarray) -> float:
    """Return the largest canonical correlation between two regions' first two principal components.

    Each region is (frames, pixels) with zero mean over time, so its left singular vectors are the
    components' orthonormal time series.
    """
    first_series, second_series = (
        np.linalg.svd(region, full_matrices=False)[0][:, :2] for region in (first, second)
    )
    return np.linalg.norm(first_series.T @ second_series, 2)


# Segmentation (section 4.1).
rows = {"as published": [], "default": []}
models = {}
for name in ["LDT"] if args.quick else VARIANTS:
    model_class, variant_settings = VARIANTS[name]
    for label, settings in {"as published": published_settings(model_class), "default": {}}.items():
        # As published, ALDT runs a smoother for each pixel and layer, so it gets a quarter of the pixels.
        is_slow = model_class is dtprob.ApproximateLayeredTexture and label == "as published"
        clip = grey[:, ::2, ::2] if is_slow else grey
        model = model_class.fit(clip, layers=args.layers, state_dim=state_dim, **variant_settings, **settings)
        models[name, label] = model
        labels = np.asarray(model.labels)
        rows[label].append(labels)
        print(f"{name}, {label}: {np.mean(np.diff(labels) != 0):.1%} of the neighbours differ")

# Synthesis (section 4.2). The paper finds that a single dynamic texture averages the regions' tempos, and
# couples their motions.
models_to_sample = {
    "LDT": models["LDT", "as published"],
    "one texture": dtprob.DynamicTexture.fit(grey, state_dim=state_dim, linear=True),
}
if not args.quick:
    models_to_sample["ALDT"] = models["ALDT", "default"]  # the published fit lacks the full size
clips = {"source": grey}
for name, model in models_to_sample.items():
    clips[f"draw, {name}"] = np.asarray(model.sample(jax.random.key(0), SAMPLE_FRAMES))

# All clips are measured in the same regions, which are the layers that the default LDT found.
default_labels = np.asarray(models["LDT", "default"].labels)
masks = [default_labels == layer for layer in np.unique(default_labels)]
for name, clip in clips.items():
    regions = [clip[:, mask, 0] - clip[:, mask, 0].mean(0) for mask in masks]
    tempos = " ".join(f"{tempo(region):.2f}" for region in regions)
    print(f"{name:18} tempos {tempos}  coupling {coupling(regions[0], regions[-1]):.2f}")
    rows[name] = clip_panels(clip)

save_figure(args.output, rows, tuple(VARIANTS))
