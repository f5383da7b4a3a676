"""A flame that answers to the wind: learn it in one wind, and draw it in another. It writes wind.mp4."""

import jax
import numpy as np

import dtprob

SIZE = (96, 54)


def lean(frames: np.ndarray) -> np.ndarray:
    """In each frame, how far to the right of the middle the upper part of the flame is, in pixels."""
    red = np.asarray(frames, float)[:, : 2 * SIZE[1] // 3, :, 0]
    fire = np.maximum(red / red.max() - 0.3, 0).sum(1)
    return fire @ np.arange(SIZE[0]) / fire.sum(1) - SIZE[0] / 2


seen = dtprob.render_scene("windy_flame", 300, size=SIZE)
model = dtprob.DynamicTexture.fit(seen.frames, inputs=dtprob.scene_wind(300))

# Another seed gives another wind, and other turbulence. The model gets the wind alone.
truth = dtprob.render_scene("windy_flame", 200, size=SIZE, seed=1).frames
drawn = model.sample(jax.random.key(0), 200, inputs=dtprob.scene_wind(200, seed=1))
dtprob.write_video("wind.mp4", np.concatenate([truth / 255, drawn], axis=2), fps=seen.fps)

correlation = np.corrcoef(lean(drawn), lean(truth))[0, 1]
print(f"the drawn flame's lean correlates with the true scene's by {correlation:.2f}")
print(f"it sways by {lean(drawn).std():.1f} pixels, and the true one by {lean(truth).std():.1f}")
assert correlation > 0.9
