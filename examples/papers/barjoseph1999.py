"""Repeat the experiments of Bar-Joseph (1999), "Statistical Learning of Multi-Dimensional Textures".

Tree merging grows an image to four times its area, mixes two images, and synthesises a sound and a movie.
Each experiment runs with the thesis's method ("as published") and with dtprob's ("default"). The first also
runs with De Bonet's method, to which the thesis compares its own.

The script prints the scores of `dtprob.compare` for each sample but the mixtures, and writes a figure of the
sources and the samples. docs/tree-merging.md discusses the results.
"""

import jax
import numpy as np
from common import (
    clip_panels,
    make_parser,
    open_water,
    print_scores,
    read_clip,
    read_or_render,
    render_clip,
    save_figure,
    with_margin,
)

import dtprob

# For each label in the output, the `method` of `TreeTexture.fit`.
METHODS = {"as published": "paper", "default": "neighbours"}
IMAGE_AND_SOUND_SCORES = ("contrast", "spectrum_db", "kurtosis", "copy")
MOVIE_FRAMES = 32

parser = make_parser(__doc__, "barjoseph1999.png")
parser.add_argument("--images", nargs=2, help="two textures of your own")
parser.add_argument("--sound", help="a sound of your own")
args = parser.parse_args()
side = 32 if args.quick else 128  # of the square sources, in pixels
key = jax.random.key(0)


def drum() -> np.ndarray:
    """Return four seconds of a drum that is struck four times a second: a falling tone that dies away."""
    sample_rate = 8000
    seconds_since_beat = np.arange(4 * sample_rate) / sample_rate % 0.25
    return 0.8 * np.exp(-30 * seconds_since_beat) * np.sin(900 * np.sqrt(seconds_since_beat))


if args.images:
    image, second_image = (read_clip(path, 1, (side, side))[0] for path in args.images)
else:
    image = open_water(1, side)[0]
    flame = render_clip("flame", 1, (2 * side, 2 * side))[0]
    second_image = flame[-5 * side // 4 : -side // 4, side // 2 : -side // 2]  # a square below the middle

# Grow the first image to twice its width and height.
rows = {"image": [with_margin(image, side // 2)]}
for label, method in (METHODS | {"De Bonet": "de-bonet"}).items():
    model = dtprob.TreeTexture.fit(image, method=method)
    sample = np.asarray(model.sample(key, size=(2 * side, 2 * side)))
    rows["image"].append(sample)
    print_scores(f"image, {label}", image, sample, *IMAGE_AND_SOUND_SCORES)

if not args.quick:
    # Mix the two images.
    mixtures = [
        dtprob.TreeTexture.fit([image, second_image], method=method).sample(key)
        for method in METHODS.values()
    ]
    rows["mixture, and at the right, a plain blend"] = [second_image, *mixtures, (image + second_image) / 2]

    # Synthesise a sound of one channel. The figure shows its waveform, as points of (index, value).
    sound = dtprob.read_sound(args.sound).samples[:, 0] if args.sound else drum()
    new_sounds = {
        label: np.asarray(dtprob.TreeTexture.fit(sound, method=method).sample(key))[:, 0]
        for label, method in METHODS.items()
    }
    rows["sound"] = [np.column_stack([np.arange(len(wave)), wave]) for wave in (sound, *new_sounds.values())]
    for label, sample in new_sounds.items():
        print_scores(f"sound, {label}", sound, sample, *IMAGE_AND_SOUND_SCORES)

    # Synthesise a movie.
    movie = read_or_render(args.clip, "smoke", MOVIE_FRAMES, (side, side))
    rows["movie, source"] = clip_panels(movie)
    for label, method in METHODS.items():
        sample = np.asarray(dtprob.TreeTexture.fit(movie, method=method).sample(key))
        rows[f"movie, {label}"] = clip_panels(sample)
        print_scores(f"movie, {label}", movie, sample, "contrast", "motion", "detail", "novelty")

save_figure(args.output, rows, ("source", *METHODS, "De Bonet"))
