"""Whole commands, with start-up, compilation, decoding and encoding."""

import tempfile
from pathlib import Path

import numpy as np

import dtprob
from benchmarks.harness import command, table


def start_up() -> None:
    """The median of 5 runs, over that of `python -c "import jax, numpyro"`. The clip is 100 x 64 x 64."""
    with tempfile.TemporaryDirectory() as folder:
        dtprob.write_video(
            clip := Path(folder, "in.mp4"), dtprob.render_scene("flame", 100, size=(64, 64)).frames
        )
        synth = ("-m", "dtprob", "synth", clip, "-o", Path(folder, "out.mp4"))
        command(*synth, DTPROB_CACHE=folder)
        lines = {
            "import jax, numpyro": (("-c", "import jax, numpyro"), "off", ""),
            "--help": (("-m", "dtprob", "--help"), "off", "0.33"),
            "synth, without the cache": (synth, "off", ""),
            "synth, a second time": (synth, folder, "3"),
        }
        times = np.median(
            [
                [command(*words, DTPROB_CACHE=cache)[0] for words, cache, _ in lines.values()]
                for _ in range(5)
            ],
            0,
        )
    rows = [
        [name, time, time / times[0], line[2]]
        for (name, line), time in zip(lines.items(), times, strict=True)
    ]
    table(["command", "seconds", "ratio", "aim"], rows)


def full_hd() -> None:
    """`synth` of 300 frames of 1920 x 1080 from as many of the built-in flame, in MP4. The aim is 12 GB."""
    with tempfile.TemporaryDirectory() as folder:
        dtprob.write_video(
            clip := Path(folder, "in.mp4"), dtprob.render_scene("flame", 300, size=(960, 540)).frames
        )
        synth = (
            "-m",
            "dtprob",
            "synth",
            clip,
            "-o",
            Path(folder, "out.mp4"),
            "--resize",
            "1920x1080",
            "--frames",
            300,
        )
        rows = []
        for flags in ((), ("--state-dim", "299")):
            seconds, memory = command(*synth, *flags, DTPROB_CACHE="off")
            rows.append([" ".join(flags) or "none", round(seconds), memory / 1e9])
    table(["flags", "seconds", "peak GB"], rows)


BENCHMARKS = (start_up, full_hd)
