"""Doretto, Jones and Soatto (2004): 150 frames of 128 x 128 grow to 300 of 256 x 256."""

import jax
import numpy as np
from common import draw_rows, footage, parser, report, strip

import dtprob

given = parser(__doc__, "doretto2004.png").parse_args()
count, side = (20, 16) if given.quick else (150, 128)
if given.clip:
    clips = {"your clip": footage(given.clip, "", count, (side, side))}
else:
    # A patch of open water is nearly the same everywhere. Fire is the paper's example of what is not.
    clips = {"sea": footage(None, "sea", count, (4 * side, 3 * side))[:, -3 * side // 2 : -side // 2, :side]}
    clips |= {} if given.quick else {"fire": footage(None, "flame", 100, (side, side))}


def parameters(model: object) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(model))


rows = {}
for name, clip in clips.items():
    rows[f"{name}, source"] = strip(
        np.pad(clip, [(0, 0), *[(side // 2,) * 2] * 2, (0, 0)], constant_values=1)
    )
    classic = parameters(dtprob.DynamicTexture.fit(clip, linear=True))
    # The paper's one tree covers the whole frame.
    for label, settings in {"as published": {"method": "paper", "tile": side}, "default": {}}.items():
        model = dtprob.MultiscaleTexture.fit(clip, **settings)
        draw = np.asarray(model.sample(jax.random.key(0), 2 * count, size=(2 * side, 2 * side)))
        rows[f"{name}, {label}"] = strip(draw)
        report(f"{name}, {label}", clip, draw, "contrast", "motion", "detail", "seam")
        print(f"  {classic / parameters(model):.1f} times fewer parameters than a dynamic texture")
draw_rows(given.output, rows, ("", "frames", "", "a row against time"))
