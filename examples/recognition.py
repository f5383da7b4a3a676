"""Recognise a clip by its motion: fit a small model, and find the nearest by the Martin distance."""

import dtprob

SCENES = ("sea", "flame", "smoke")


def signature(scene: str, seed: int) -> dtprob.DynamicTexture:
    frames = dtprob.render_scene(scene, 60, size=(48, 36), seed=seed).frames
    return dtprob.DynamicTexture.fit(frames, state_dim=10, linear=True)


known = {scene: signature(scene, seed=0) for scene in SCENES}
for scene in SCENES:
    query = signature(scene, seed=1)
    distances = {name: round(query.distance(model), 1) for name, model in known.items()}
    nearest = min(distances, key=distances.__getitem__)
    print(f"new {scene} is nearest to {nearest}: {distances}")
    assert nearest == scene
