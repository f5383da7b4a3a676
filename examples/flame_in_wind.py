"""Fit a dynamic texture with a known input: learn a flame in one wind, and synthesise it in another.

The script writes wind.mp4, which shows the true scene in the new wind on the left, and the model's sample on
the right. It prints how well the two flames' leans correlate over time, and the standard deviation of each.
"""

import jax
import numpy as np

import dtprob

WIDTH, HEIGHT = 96, 54
TRAINING_FRAMES = 300
NEW_FRAMES = 200
# A pixel counts as fire by as much as its red exceeds this share of the clip's brightest red.
FIRE_THRESHOLD = 0.3


def lean(frames: np.ndarray) -> np.ndarray:
    """Return for each frame how far the flame's upper part is to the right of the middle, in pixels."""
    red = np.asarray(frames, float)[:, : 2 * HEIGHT // 3, :, 0]  # of the upper two thirds of the picture
    fire_per_column = np.maximum(red / red.max() - FIRE_THRESHOLD, 0).sum(1)
    centroid = fire_per_column @ np.arange(WIDTH) / fire_per_column.sum(1)
    return centroid - WIDTH / 2


# `scene_wind` returns the wind that blows in the scene "windy_flame" of the same seed, a row for each frame.
source = dtprob.render_scene("windy_flame", TRAINING_FRAMES, size=(WIDTH, HEIGHT))
model = dtprob.DynamicTexture.fit(source.frames, inputs=dtprob.scene_wind(TRAINING_FRAMES))

# Another seed gives another wind, and other turbulence. The model is told only the wind.
truth = dtprob.render_scene("windy_flame", NEW_FRAMES, size=(WIDTH, HEIGHT), seed=1).frames
sample = model.sample(jax.random.key(0), NEW_FRAMES, inputs=dtprob.scene_wind(NEW_FRAMES, seed=1))
side_by_side = np.concatenate([truth / 255, sample], axis=2)  # scenes are uint8, and samples are in [0, 1]
dtprob.write_video("wind.mp4", side_by_side, fps=source.fps)

correlation = np.corrcoef(lean(sample), lean(truth))[0, 1]
print(f"the drawn flame's lean correlates with the true scene's by {correlation:.2f}")
print(f"it sways by {lean(sample).std():.1f} pixels, and the true one by {lean(truth).std():.1f}")
assert correlation > 0.9
