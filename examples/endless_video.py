"""Learn four seconds of flame, and write twenty more as they are drawn."""

import itertools

import jax

import dtprob

source = dtprob.render_scene("flame", 100, size=(160, 90))
model = dtprob.DynamicTexture.fit(source.frames)
print(model)

seconds = model.stream(jax.random.key(0), chunk_size=round(source.fps))
dtprob.write_video("flame.mp4", itertools.islice(seconds, 20), fps=source.fps)
print(dtprob.compare(source.frames, dtprob.read_video("flame.mp4").frames))
