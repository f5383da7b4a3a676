"""Cluster whole clips by their motion: a mixture whose one patch is the whole clip."""

import numpy as np

import dtprob

# Twelve short clips from each of three scenes, cut at random places and times, and shuffled.
rng, clips, truth = np.random.default_rng(0), [], []
for number, (scene, top) in enumerate({"sea": 24, "flame": 20, "smoke": 12}.items()):
    frames = dtprob.render_scene(scene, 60, size=(48, 36)).frames.mean(-1, keepdims=True) / 255
    frames = 0.5 + (frames - frames.mean(0)) / 2
    for start, left in zip(rng.integers(40, size=12), rng.integers(18, 24, size=12), strict=True):
        clips.append(frames[start : start + 20, top : top + 8, left : left + 8])
        truth.append(number)
order = rng.permutation(len(clips))
clips, truth = [clips[i] for i in order], np.array(truth)[order]

mixture = dtprob.MixtureTexture.fit(clips, components=3, state_dim=4, patch=(20, 8, 8))
found = np.array([mixture.segment(clip)[0, 0, 0] for clip in clips])

agreement = np.mean((found[:, None] == found) == (truth[:, None] == truth))
print(f"scenes:   {truth}\nclusters: {found}\n{agreement:.0%} of the pairs are rightly together or apart")
assert agreement > 0.9
