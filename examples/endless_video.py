"""Learn four seconds of flame, and write twenty new seconds to flame.mp4 while they are being sampled.

`model.stream` yields chunks of frames without end, and `write_video` takes them one by one, so a longer video
needs no more memory.

The script prints a summary of the model, and the scores of `compare` for the new video against its source.
docs/command-line.md explains each score.
"""

import itertools

import jax

import dtprob

SECONDS = 20

source = dtprob.render_scene("flame", 100, size=(160, 90))
model = dtprob.DynamicTexture.fit(source.frames)
print(model)

one_second_chunks = model.stream(jax.random.key(0), chunk_size=round(source.fps))
dtprob.write_video("flame.mp4", itertools.islice(one_second_chunks, SECONDS), fps=source.fps)
print(dtprob.compare(source.frames, dtprob.read_video("flame.mp4").frames))
