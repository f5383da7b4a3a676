"""Repeat the experiments of Doretto, Jones and Soatto (2004), "Spatially Homogeneous Dynamic Textures".

A multiscale model is fitted to 150 frames of 128 x 128 pixels, and extends them in space and time to 300
frames of 256 x 256. It runs with the paper's method ("as published") and with dtprob's ("default"). The clips
are open water, which is nearly homogeneous, and fire, which is the paper's example of a texture that is not.

For each sample, the script prints the scores of `dtprob.compare`, and how many times fewer parameters its
model has than a dynamic texture. It writes a figure of the sources and the samples. docs/multiscale.md
discusses the results.
"""

import jax
import numpy as np
from common import (
    CLIP_TITLES,
    clip_panels,
    make_parser,
    open_water,
    print_scores,
    read_clip,
    render_clip,
    save_figure,
    with_margin,
)

import dtprob

FIRE_FRAMES = 100  # the paper's fire is shorter than its other clips

args = make_parser(__doc__, "doretto2004.png").parse_args()
num_frames, side = (20, 16) if args.quick else (150, 128)
if args.clip:
    clips = {"your clip": read_clip(args.clip, num_frames, (side, side))}
else:
    clips = {"sea": open_water(num_frames, side)}
    if not args.quick:
        clips["fire"] = render_clip("flame", FIRE_FRAMES, (side, side))

# `tile` is the side of the square that one quadtree covers. The paper's one tree covers the whole frame.
settings_by_label = {"as published": {"method": "paper", "tile": side}, "default": {}}


def count_parameters(model: dtprob.DynamicTexture | dtprob.MultiscaleTexture) -> int:
    """Return the number of values in all of a model's arrays."""
    return sum(leaf.size for leaf in jax.tree.leaves(model))


rows = {}
for name, clip in clips.items():
    rows[f"{name}, source"] = clip_panels(with_margin(clip, side // 2))
    # `linear=True` gives the plain dynamic texture, without the arrays that correct its colours.
    baseline_parameters = count_parameters(dtprob.DynamicTexture.fit(clip, linear=True))
    for label, settings in settings_by_label.items():
        model = dtprob.MultiscaleTexture.fit(clip, **settings)
        sample = np.asarray(model.sample(jax.random.key(0), 2 * num_frames, size=(2 * side, 2 * side)))
        rows[f"{name}, {label}"] = clip_panels(sample)
        print_scores(f"{name}, {label}", clip, sample, "contrast", "motion", "detail", "seam")
        ratio = baseline_parameters / count_parameters(model)
        print(f"  {ratio:.1f} times fewer parameters than a dynamic texture")

save_figure(args.output, rows, CLIP_TITLES)
