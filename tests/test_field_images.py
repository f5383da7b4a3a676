"""Scientific stacks, stills, sequences and masks, as their programs save them."""

from pathlib import Path

import av
import cv2
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from test_reading import animate, drifting, mux

import dtprob
from dtprob import DtprobError, DtprobWarning, read_video
from dtprob.media.annotations.masks import read_mask

GREY = drifting()[..., 0]
TWO = np.stack([GREY, 255 - GREY], 1)
DISC = np.hypot(*np.indices((64, 64)) - 32) < 11


@pytest.mark.parametrize(
    ("stack", "options"),
    [
        (TWO, {"imagej": True, "metadata": {"axes": "TCYX", "fps": 10}}),
        (TWO, {"imagej": True, "metadata": {"axes": "ZCYX", "finterval": 100, "tunit": "ms"}}),
        (TWO, {"imagej": True, "truncate": True, "metadata": {"axes": "TCYX", "finterval": 0.1}}),
        (
            TWO.swapaxes(0, 1),
            {
                "ome": True,
                "metadata": {"axes": "CTYX", "TimeIncrement": 0.1, "Channel": {"Name": ["GFP", "DAPI"]}},
            },
        ),
    ],
)
def test_a_channel_of_a_hyperstack_is_chosen(tmp_path, stack, options):
    tifffile.imwrite(path := tmp_path / "a.tif", stack, **options)
    with pytest.raises(
        DtprobError,
        match=r"2 channels.*0 \(GFP\), 1 \(DAPI\)"
        if "ome" in options
        else "2 channels.*0, 1, with `channel`",
    ):
        read_video(path)
    video = read_video(path, channel=1)
    assert_array_equal(video.frames[..., 0], 255 - GREY)
    assert video.fps == pytest.approx(10)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"imagej": True},
        {"bigtiff": True, "byteorder": ">"},
        {"compression": "zlib", "tile": (16, 16)},
        {"ome": True},
        {"metadata": None},
    ],
    ids=str,
)
def test_layouts_give_the_same_frames(tmp_path, options):
    for frames in (GREY, drifting(), 257 * GREY.astype("u2")):
        tifffile.imwrite(tmp_path / "a.tif", frames, **options)
        assert_array_equal(read_video(tmp_path / "a.tif").frames.squeeze(), frames)


def test_planes_lzw_and_pages_written_one_by_one(tmp_path):
    tifffile.imwrite(
        path := tmp_path / "a.tif", np.moveaxis(drifting(), -1, 1), photometric="rgb", planarconfig="separate"
    )
    assert_array_equal(read_video(path).frames, drifting())
    assert_array_equal(read_video(animate(path, drifting(), compression="tiff_lzw")).frames, drifting())
    with tifffile.TiffWriter(path) as file:
        for frame in drifting():
            file.write(frame)
        file.write(frame[::4, ::4], subfiletype=1)
    assert_array_equal(read_video(path).frames, drifting())


def test_volumes_over_time_and_positions_are_refused(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", TWO, imagej=True, metadata={"axes": "TZYX"})
    with pytest.raises(DtprobError, match="12 times and 2 slices"):
        read_video(path)
    with tifffile.TiffWriter(path, ome=True) as file:
        file.write(GREY), file.write(GREY)
    with pytest.raises(DtprobError, match="2 separate series"):
        read_video(path)


@pytest.mark.parametrize(
    ("dtype", "step", "base"),
    [("i2", 8, -900), ("i4", 8, -900), ("u4", 9000, 0), ("u2", 16, 0), ("f4", 16, 1600), ("f8", 1e-9, 0)],
)
def test_counts_are_scaled_by_the_whole_clips_range(tmp_path, dtype, step, base):
    counts = GREY * np.linspace(0.5, 1, 12)[:, None, None] // 1
    tifffile.imwrite(tmp_path / "a.tif", (base + step * counts).astype(dtype))
    with pytest.warns(DtprobWarning, match="scaled"):
        frames = read_video(tmp_path / "a.tif", max_frames=6).frames[..., 0]
    assert_allclose(
        frames / (65535 if frames.dtype == "u2" else 1),
        (counts[:6] - counts.min()) / np.ptp(counts),
        atol=2e-5,
    )


def test_lossless_outputs_keep_the_depth(cli):
    counts = np.random.default_rng(0).integers(1600, 4000, (12, 32, 48), "u2")
    tifffile.imwrite("in.tif", counts)
    np.save("m.npy", np.zeros((32, 48), bool))
    for output in ("frames", "a.apng"):
        assert cli("inpaint", "in.tif", "--mask", "m.npy", "-o", output).err.count("scaled") == 1
        assert len(np.unique(read_video(output).frames)) == len(np.unique(counts))
    for suffix in ("png", "tif"):
        dtprob.write_image(f"a.{suffix}", picture := 16 * np.dstack(counts[:3]))
        assert_array_equal(dtprob.read_image(f"a.{suffix}"), picture)


def test_previews_are_not_frames(tmp_path):
    first, second = map(Image.fromarray, drifting(2))
    first.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[second.resize((12, 8))], quality=95)
    assert np.abs(read_video(tmp_path / "a.jpg").frames - drifting(1).astype(int)).mean() < 3
    assert_array_equal(
        read_video(animate(tmp_path / "a.png", drifting(), default_image=True, duration=40)).frames,
        drifting()[1:],
    )


@pytest.mark.parametrize("pattern", ["f_%04d", "f_%d", "f_####"])
@pytest.mark.parametrize("suffix", ["png", "tga", "sgi"])
def test_numbered_patterns(tmp_path, pattern, suffix):
    for number, frame in enumerate(drifting(), 1):
        Image.fromarray(frame).save(tmp_path / f"f_{number:04}.{suffix}")
    Image.new("L", (3, 3)).save(tmp_path / f"f_matte.{suffix}")
    assert_array_equal(read_video(tmp_path / f"{pattern}.{suffix}").frames, drifting())


@pytest.mark.parametrize("depth", ["half", "float"])
def test_exr_is_linear_light(tmp_path, depth):
    for number, frame in enumerate(drifting()):
        light = (((frame / 255 + 0.055) / 1.055) ** 2.4).astype("f4")
        encoder = av.CodecContext.create("exr", "w")
        encoder.width, encoder.height, encoder.pix_fmt, encoder.options = (
            48,
            32,
            "gbrpf32le",
            {"format": depth},
        )
        (tmp_path / f"{number}.exr").write_bytes(
            bytes(encoder.encode(av.VideoFrame.from_ndarray(light, "gbrpf32le"))[0])
        )
    assert_allclose(read_video(tmp_path).frames / 257, drifting(), atol=0.3)


def test_heif_is_refused_by_name(tmp_path):
    (tmp_path / "a.heic").write_bytes(mux(tmp_path / "a.mp4", drifting(), "mpeg4").read_bytes())
    with pytest.raises(DtprobError, match="export it as PNG"):
        read_video(tmp_path / "a.heic")


def layer(colour, opaque):
    return np.dstack([np.broadcast_to(colour, (64, 64, 3)), 255 * opaque]).astype(np.uint8)


@pytest.mark.filterwarnings("ignore:.*a part erased")
@pytest.mark.parametrize(
    ("name", "picture", "wrong"),
    [
        ("erased.png", layer(drifting(1, 64, 64)[0], ~DISC), 0),
        ("erased.webp", layer(drifting(1, 64, 64)[0], ~DISC), 0),
        ("cut_out.png", layer(drifting(1, 64, 64)[0], DISC), 0),
        ("black_paint.png", layer(0, DISC), 0),
        ("white_paint.png", layer(255, DISC), 0),
        ("faint.png", DISC * np.uint8(1) + np.pad(np.uint8([[254]]), (32, 31)), 0),
        ("deep.png", DISC.astype("u2"), 0),
        ("lossy.jpg", DISC * np.uint8(255), 0),
        ("lossy.webp", DISC * np.uint8(255), 0),
        ("red.jpg", DISC[..., None] * np.uint8([255, 0, 0]), 25),
    ],
)
def test_masks_give_the_disc(tmp_path, name, picture, wrong):
    Image.fromarray(picture).save(tmp_path / name)
    assert np.sum(read_mask(tmp_path / name) != DISC) <= wrong


def test_a_lossy_clip_as_a_mask_and_an_ambiguous_one(tmp_path):
    masks = np.array([np.roll(DISC, t, 1) & (t > 2) for t in range(12)])
    dtprob.write_video(tmp_path / "a.mp4", masks.astype("f4"))
    assert_array_equal(read_mask(tmp_path / "a.mp4"), masks)
    cv2.imwrite(str(tmp_path / "a.png"), layer(0, ~DISC))
    with pytest.raises(DtprobError, match="ambiguous"):
        read_mask(Path(tmp_path, "a.png"))


@pytest.mark.parametrize("frames", [GREY, 257 * GREY.astype("u2")], ids=["8", "16"])
def test_zero_may_be_white(tmp_path, frames):
    tifffile.imwrite(tmp_path / "a.tif", frames, photometric="miniswhite")
    assert_array_equal(read_video(tmp_path / "a.tif").frames[..., 0], ~frames)
