"""Recognise a clip by its motion: fit a small dynamic texture to it, and find the nearest known model.

`model.distance` is the Martin distance between two linear dynamical systems, which does not depend on the
bases of their states. For a new clip of each of three scenes, the script prints the nearest known scene, and
the distances to all three.
"""

import dtprob

SCENES = ("sea", "flame", "smoke")


def fit_scene(scene: str, seed: int) -> dtprob.DynamicTexture:
    """Fit a model to a clip of a built-in scene. Each seed gives a different clip."""
    frames = dtprob.render_scene(scene, 60, size=(48, 36), seed=seed).frames
    # `linear=True` leaves out the correction of colours and contrast, which only synthesis needs.
    return dtprob.DynamicTexture.fit(frames, state_dim=10, linear=True)


known = {scene: fit_scene(scene, seed=0) for scene in SCENES}
for scene in SCENES:
    query = fit_scene(scene, seed=1)
    distances = {name: round(query.distance(model), 1) for name, model in known.items()}
    nearest = min(distances, key=distances.get)
    print(f"new {scene} is nearest to {nearest}: {distances}")
    assert nearest == scene
