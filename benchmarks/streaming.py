"""`extend --forever`, as a player would receive it."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import av
import numpy as np
import psutil

import dtprob
from benchmarks.harness import data_path, table
from dtprob.media.encoding.extras import Extras
from dtprob.media.encoding.formats import Output
from dtprob.media.encoding.writing import write_with_extras
from dtprob.media.sound.tracks import Track

SECONDS = float(os.environ.get("DTPROB_STREAM_SECONDS", 600))
CLIP = os.environ.get("DTPROB_STREAM_CLIP", "fire_pot")
RATE = 48_000


def _with_sound(source: Path, path: Path) -> None:
    """The first ten seconds of a clip at 720p, with stereo noise."""
    video = dtprob.read_video(source, resize=(1280, 720), max_frames=300)
    noise = np.random.default_rng(0).normal(0, 0.1, (round(len(video.frames) / video.fps * RATE), 2))
    track = Track(iter([noise]), RATE, "stereo", len(noise))
    write_with_extras(Output(path), iter(video.frames), video.fps, Extras(tracks=(track,)))


def _longest_wait(arrivals: np.ndarray, times: np.ndarray) -> tuple[float, float]:
    """The most that the stream ever falls behind real time, from any earlier moment, and where in it.

    A player whose buffer is full at that moment runs dry only if this exceeds the buffer.
    """
    lateness = arrivals - times
    waits = lateness - np.minimum.accumulate(lateness)
    return float(waits.max()), float(times[waits.argmax()])


def live_stream() -> None:
    """Ten minutes of a 720p stream with sound, read as fast as it comes. A wait should be under a second."""
    arrivals, times, leads, memory, heard, last_sound = [], [], [], [], 0.0, 0.0
    with tempfile.TemporaryDirectory() as folder:
        _with_sound(data_path(CLIP), source := Path(folder, "in.mp4"))
        command = [sys.executable, "-m", "dtprob", "extend", str(source), "-o", "-", "--forever"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, bufsize=0) as process:
            assert process.stdout is not None
            with av.open(SimpleNamespace(read=process.stdout.read), "r") as box:
                for packet in box.demux():
                    shown_at = float(packet.pts * packet.time_base)
                    if packet.stream.type == "audio":
                        last_sound = shown_at - heard
                        heard += sum(frame.samples for frame in packet.decode()) / RATE
                        continue
                    arrivals.append(time.perf_counter())
                    times.append(len(times) / float(packet.stream.average_rate))
                    leads.append(abs(heard - shown_at))
                    if len(times) % 100 == 0:
                        memory.append(psutil.Process(process.pid).memory_info().rss / 1e6)
                    if times[-1] >= SECONDS:
                        break
            process.stdout.close()
            status = process.wait()
    wait, wait_ends = _longest_wait(np.array(arrivals), np.array(times))
    figures = {
        "times real time": times[-1] / (arrivals[-1] - arrivals[0]),
        "longest wait, s": wait,
        "at, s": round(wait_ends),
        "sound's drift, ms": 1000 * abs(last_sound),
        "sound's lead in the pipe, s": max(leads[100:]),
        "MB after a tenth": round(memory[len(memory) // 10]),
        "MB at the end": round(memory[-1]),
        "exit status": status,
    }
    table(list(figures), [list(figures.values())])


BENCHMARKS = (live_stream,)
