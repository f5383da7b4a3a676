"""Bar-Joseph (1999): larger images, De Bonet's method, mixtures, movies and sounds."""

import jax
import numpy as np
from common import draw_rows, footage, parser, report, strip

import dtprob

options = parser(__doc__, "barjoseph1999.png")
options.add_argument("--images", nargs=2, help="two textures of your own")
options.add_argument("--sound", help="a sound of your own")
given = options.parse_args()
key, side, Tree = jax.random.key(0), 32 if given.quick else 128, dtprob.TreeTexture
METHODS = {"as published": "paper", "default": "neighbours"}

if given.images:
    first, second = (footage(path, "", 1, (side, side))[0] for path in given.images)
else:
    first = footage(None, "sea", 1, (4 * side, 3 * side))[0, -3 * side // 2 : -side // 2, :side]
    second = footage(None, "flame", 1, (2 * side, 2 * side))[
        0, -5 * side // 4 : -side // 4, side // 2 : -side // 2
    ]
rows = {"image": [np.pad(first, [(side // 2,) * 2] * 2 + [(0, 0)], constant_values=1)]}
for label, method in (METHODS | {"De Bonet": "de-bonet"}).items():
    rows["image"].append(
        draw := np.asarray(Tree.fit(first, method=method).sample(key, size=(2 * side, 2 * side)))
    )
    report(f"image, {label}", first, draw, "contrast", "spectrum_db", "kurtosis", "copy")

if not given.quick:
    mixtures = [Tree.fit([first, second], method=method).sample(key) for method in METHODS.values()]
    rows["mixture, and at the right, a plain blend"] = [second, *mixtures, (first + second) / 2]

    # A drum, struck evenly: a falling tone that dies away.
    time = np.arange(4 * 8000) / 8000 % 0.25
    sound = (
        dtprob.read_sound(given.sound).samples[:, 0]
        if given.sound
        else 0.8 * np.exp(-30 * time) * np.sin(900 * np.sqrt(time))
    )
    sounds = [
        sound,
        *(np.asarray(Tree.fit(sound, method=method).sample(key))[:, 0] for method in METHODS.values()),
    ]
    rows["sound"] = [np.column_stack([np.arange(len(each)), each]) for each in sounds]
    for label, draw in zip(METHODS, sounds[1:], strict=True):
        report(f"sound, {label}", sound, draw, "contrast", "spectrum_db", "kurtosis", "copy")

    movie = footage(given.clip, "smoke", 32, (side, side))
    rows["movie, source"] = strip(movie)
    for label, method in METHODS.items():
        rows[f"movie, {label}"] = strip(draw := np.asarray(Tree.fit(movie, method=method).sample(key)))
        report(f"movie, {label}", movie, draw, "contrast", "motion", "detail", "novelty")
draw_rows(given.output, rows, ("source", *METHODS, "De Bonet"))
