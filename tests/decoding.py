"""Making and reading media files with PyAV and Pillow alone, as a check on our own readers and writers."""

from fractions import Fraction

import av
import numpy as np
from PIL import Image, ImageSequence

RATE = 48_000


def film(path, frames, codec="ffv1", pixels="bgr0", options=None, *, fps=25, colours=None, prepare=None):
    """`prepare(box)` may add tags and streams, and returns their packets. `colours` are H.273's numbers."""
    layout = {3: "rgb24", 4: "rgba"}[frames.shape[-1]] if frames.dtype == "u1" else "rgb48le"
    flags = {"movflags": "use_metadata_tags"} if str(path).endswith(".mov") else {}
    with av.open(str(path), "w", container_options=flags) as box:
        stream = box.add_stream(
            codec, fps, options, width=frames.shape[2], height=frames.shape[1], pix_fmt=pixels
        )
        context, matrix = stream.codec_context, {}
        if colours:
            context.color_primaries, context.color_trc, context.colorspace = colours
            matrix = {"dst_colorspace": colours[2]}
        packets = list(prepare(box) or ()) if prepare else []
        for frame in frames:
            picture = av.VideoFrame.from_ndarray(frame, layout).reformat(format=pixels, **matrix)
            if colours:
                picture.color_primaries, picture.color_trc = colours[:2]
            box.mux(stream.encode(picture))
        box.mux([*stream.encode(None), *packets])


def tone_packets(stream, pitch, seconds, start=0.0, level=0.3):
    """A sine in every channel of a sound stream, or of an encoder."""
    wave = level * np.sin(2 * np.pi * pitch * np.arange(round(seconds * RATE)) / RATE)
    layout = getattr(stream, "codec_context", stream).layout
    frame = av.AudioFrame.from_ndarray(np.tile(wave, (layout.nb_channels, 1)).astype("f4"), "fltp", layout)
    frame.rate, frame.time_base, frame.pts = RATE, Fraction(1, RATE), round(start * RATE)
    return [*stream.encode(frame), *stream.encode(None)]


def pictures(path, layout="rgb24"):
    path = str(path)
    if path.endswith((".gif", ".webp")):
        with Image.open(path) as image:
            mode = layout.removesuffix("24").upper()
            return np.array([frame.convert(mode) for frame in ImageSequence.Iterator(image)])
    with av.open(path) as box:
        decoder = box.streams.video[0].codec_context
        if decoder.name == "vp9":  # FFmpeg's own decoder leaves the alpha out
            decoder = av.CodecContext.create("libvpx-vp9", "r")
        frames = [frame for packet in box.demux(video=0) for frame in decoder.decode(packet)]
        return np.array([frame.to_ndarray(format=layout) for frame in frames])


def first_frame(path):
    with av.open(str(path)) as box:
        return next(box.decode(video=0))


def tracks(path):
    """For each sound track: its first channel, and its tags."""
    with av.open(str(path)) as box:
        count = len(box.streams.audio)
    found = []
    for number in range(count):
        with av.open(str(path)) as box:
            resampler = av.AudioResampler("fltp", rate=RATE)
            parts = [part for frame in box.decode(audio=number) for part in resampler.resample(frame)]
            found.append(
                (np.concatenate([p.to_ndarray()[0] for p in parts]), box.streams.audio[number].metadata)
            )
    return found


def pitch_of(samples, rate=RATE):
    return np.abs(np.fft.rfft(samples)).argmax() * rate / len(samples)


def tags_of(path):
    with av.open(str(path)) as box:
        return {name.lower(): value for each in (box, *box.streams) for name, value in each.metadata.items()}
