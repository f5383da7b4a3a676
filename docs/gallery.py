"""Shrink the results of `dtprob demo` into the README's pictures, and draw the tutorials'."""

import contextlib
import re
import sys
from pathlib import Path

import dtprob

FILMS = ("flame_extended", "flame", "merged", "layers", "larger", "pendulum", "face", "removed", "wind")
HEIGHT = 96
FRAMES = 50

demo, gallery = Path(sys.argv[1]), Path(__file__).with_name("gallery")
gallery.mkdir(exist_ok=True)
for name in FILMS:
    path = demo / f"{name}_side_by_side.mp4"
    height, width, _ = dtprob.read_image(path).shape
    video = dtprob.read_video(path, resize=(round(width * HEIGHT / height), HEIGHT), max_frames=FRAMES)
    dtprob.write_video(gallery / f"{name}.webp", video.frames, video.fps)
dtprob.write_image(gallery / "mixture.jpg", dtprob.read_image(demo / "wall_and_moss.png")[: 2 * HEIGHT])

for user in ("researcher", "programmer"):
    page = Path(__file__).with_name(f"tutorial-{user}.md").read_text()
    with contextlib.chdir(gallery):
        exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
