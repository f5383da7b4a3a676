"""Motion photos, and the formats that imageio reads for us."""

import io
from pathlib import Path

import imageio.v2
import imageio.v3
import numpy as np
import pydicom
import pytest
from decoding import film, pictures
from numpy.testing import assert_array_equal
from PIL import Image

import dtprob


def write_dicom(path, frames, interpretation, **elements):
    file = pydicom.Dataset()
    file.SOPClassUID = pydicom.uid.UltrasoundMultiFrameImageStorage
    file.set_pixel_data(frames, interpretation, 8 * frames.itemsize)
    file.update(elements)
    file.save_as(path, enforce_file_format=True)


@pytest.mark.parametrize(
    ("name", "interpretation", "timing"),
    [
        ("a.dcm", "MONOCHROME2", {"FrameTime": 50}),
        ("IM0001", "RGB", {"CineRate": 20}),
        ("a.DCM", "MONOCHROME1", {"FrameTimeVector": [0] + [50] * 39}),
    ],
)
def test_a_dicom_loop_gives_all_its_frames_at_its_rate(cli, flame, capsys, name, interpretation, timing):
    shown = flame[:40] if interpretation == "RGB" else flame[:40, ..., :1]
    write_dicom(
        name, np.squeeze(255 - shown if interpretation == "MONOCHROME1" else shown), interpretation, **timing
    )
    video = dtprob.read_video(name)
    assert_array_equal(video.frames, shown, strict=True)
    assert (video.fps, capsys.readouterr()) == (20, ("", ""))


def test_a_cut_dicom_is_refused(cli, flame):
    write_dicom("a.dcm", flame, "RGB")
    Path("a.dcm").write_bytes(Path("a.dcm").read_bytes()[:-9000])
    with pytest.raises(dtprob.DtprobError, match="truncated"):
        dtprob.read_video("a.dcm")


def test_a_stack_is_read_whole_whether_it_is_one_array_or_many(cli, flame):
    imageio.v2.volwrite("one.bsdf", flame)
    imageio.v2.mimwrite("many.bsdf", list(flame[:12]))
    assert_array_equal(dtprob.read_video("one.bsdf").frames, flame)
    assert_array_equal(dtprob.read_video("many.bsdf").frames, flame[:12])
    Image.fromarray(flame[0]).save("a.pcx")
    assert_array_equal(dtprob.read_image("a.pcx"), flame[0])


def test_imageio_is_never_given_a_name(cli, flame, monkeypatch):
    def only_files(resource, *arguments, **options):
        assert isinstance(resource, io.IOBase)
        opened.append(resource)
        return imopen(resource, *arguments, **options)

    opened, imopen = [], imageio.v3.imopen
    monkeypatch.setattr(imageio.v3, "imopen", only_files)
    write_dicom("./imageio:stent.dcm", flame, "RGB")
    assert_array_equal(dtprob.read_video("imageio:stent.dcm").frames, flame)
    with pytest.raises(dtprob.DtprobError, match="does not exist"):
        dtprob.read_video("imageio:other.dcm")
    assert len(opened) == 1


def test_postscript_under_another_name_is_not_run(cli, flame, monkeypatch):
    Image.fromarray(flame[0]).save("a.pcx", "EPS")
    monkeypatch.setattr("PIL.EpsImagePlugin.Ghostscript", lambda *_, **__: pytest.fail("it was run"))
    with pytest.raises(dtprob.DtprobError, match="cannot be decoded"):
        dtprob.read_image("a.pcx")


def test_a_motion_photo_is_its_clip_for_a_video_and_its_picture_otherwise(cli, flame):
    film("clip.mp4", flame, "libx264", "yuv420p")
    Image.fromarray(flame[0].repeat(2, 0).repeat(2, 1)).save("a.jpg")
    Path("a.jpg").write_bytes(Path("a.jpg").read_bytes() + Path("clip.mp4").read_bytes())
    assert dtprob.read_image("a.jpg").shape == (72, 96, 3)
    assert dtprob.detect("a.jpg").mask.shape == (60, 36, 48)
    for name in ("a.jpg", "clip.mp4"):
        cli("extend", name, "-o", f"{name}.mp4", "--frames", 70)
    assert_array_equal(pictures("a.jpg.mp4"), pictures("clip.mp4.mp4"))
