"""Cluster whole clips by their motion, with a mixture of dynamic textures.

`MixtureTexture` models the space-time patches of a video. If a patch is as large as a clip, each clip belongs
to one component, so the components are clusters of clips. The 90 clips here are cut from one flame, which is
made to rise, sink or blow sideways.

The script prints each clip's true kind and its cluster, which are numbered independently. It then prints the
share of pairs of clips that are rightly put together or kept apart.
"""

import numpy as np

import dtprob

CLIPS_PER_KIND = 30
CLIP_FRAMES = 20
CLIP_SIDE = 8  # pixels

scene = dtprob.render_scene("flame", 100, size=(128, 96)).frames
rising = scene.mean(-1, keepdims=True)[:, 44:76, 52:84]  # 32 x 32 pixels of the flame, in grey
sinking = rising[::-1]
sideways = rising.swapaxes(1, 2)

rng = np.random.default_rng(0)
clips, kinds = [], []
for kind, frames in enumerate([rising, sinking, sideways]):
    # Each clip starts at a random frame below 80, and at a random row and column below 16.
    for start, top, left in rng.integers([80, 16, 16], size=(CLIPS_PER_KIND, 3)):
        clip = frames[start : start + CLIP_FRAMES, top : top + CLIP_SIDE, left : left + CLIP_SIDE]
        # Give all clips the same mean picture and contrast, so that neither can tell them apart.
        clip = clip - clip.mean(0)
        clips.append(0.5 + 0.1 * clip / clip.std())
        kinds.append(kind)
order = rng.permutation(len(clips))
clips, kinds = [clips[i] for i in order], np.array(kinds)[order]

mixture = dtprob.MixtureTexture.fit(
    clips, components=3, state_dim=6, patch=(CLIP_FRAMES, CLIP_SIDE, CLIP_SIDE)
)
# `segment` labels every pixel of every frame. A clip is one patch, so its first label stands for all.
clusters = np.array([mixture.segment(clip)[0, 0, 0] for clip in clips])

same_cluster = clusters[:, None] == clusters
same_kind = kinds[:, None] == kinds
agreement = np.mean(same_cluster == same_kind)
print(f"kinds:    {kinds}")
print(f"clusters: {clusters}")
print(f"{agreement:.0%} of the pairs are rightly together or apart")
assert agreement > 0.9
