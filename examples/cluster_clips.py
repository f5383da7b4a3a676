"""Cluster whole clips by their motion: a mixture whose one patch is the whole clip."""

import numpy as np

import dtprob

# Thirty short clips of each of three kinds, which look alike: flames that rise, sink, or blow sideways.
flame = dtprob.render_scene("flame", 100, size=(128, 96)).frames.mean(-1, keepdims=True)[:, 44:76, 52:84]
rng, clips, truth = np.random.default_rng(0), [], []
for kind, frames in enumerate([flame, flame[::-1], flame.swapaxes(1, 2)]):
    for start, top, left in rng.integers([80, 16, 16], size=(30, 3)):
        clip = frames[start : start + 20, top : top + 8, left : left + 8]
        clip = clip - clip.mean(0)
        clips.append(0.5 + 0.1 * clip / clip.std())
        truth.append(kind)
order = rng.permutation(len(clips))
clips, truth = [clips[i] for i in order], np.array(truth)[order]

mixture = dtprob.MixtureTexture.fit(clips, components=3, state_dim=6, patch=(20, 8, 8))
found = np.array([mixture.segment(clip)[0, 0, 0] for clip in clips])

agreement = np.mean((found[:, None] == found) == (truth[:, None] == truth))
print(f"kinds:    {truth}\nclusters: {found}\n{agreement:.0%} of the pairs are rightly together or apart")
assert agreement > 0.9
