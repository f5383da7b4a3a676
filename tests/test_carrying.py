"""Sound tracks, tags, subtitles and chapters get from an input to an output, or are named in one notice."""

import io
from fractions import Fraction
from pathlib import Path

import av
import pytest
from decoding import RATE, film, pitch_of, tags_of, tone_packets, tracks
from hypothesis import example, given
from hypothesis import strategies as st
from test_outputs import EXTEND, INPAINT, hole  # noqa: F401 (a fixture)

from dtprob.media.decoding.contents import stated_seconds
from dtprob.media.encoding.timecodes import advance_timecode

pytestmark = pytest.mark.optimised

DATE = "2024-05-06T07:08:09.000000Z"
SUBTITLES = b"1\n00:00:00,000 --> 00:00:00,200\nearly\n\n2\n00:00:01,000 --> 00:00:02,000\nfire\n"


def notices(printed):
    return [line for line in printed.err.splitlines() if "lacks" in line]


def two_languages(box):
    streams = [box.add_stream("aac", RATE, layout="mono") for _ in range(2)]
    streams[0].metadata["language"], streams[1].metadata["language"] = "eng", "fra"
    return [*tone_packets(streams[0], 400, 2.4), *tone_packets(streams[1], 1000, 2.4)]


@pytest.mark.parametrize(("job", "name"), [(EXTEND, "a.mp4"), (INPAINT, "a.webm"), (("detect",), "a.mkv")])
def test_every_sound_track_is_kept_with_its_language(cli, flame, job, name):
    film("in.mp4", flame, "libx264", "yuv420p", prepare=two_languages)
    assert notices(cli(*job, "in.mp4", "-o", name)) == []
    heard = [(round(pitch_of(samples), -2), tags["language"]) for samples, tags in tracks(name)]
    assert heard == [(400, "eng"), (1000, "fra")]


def test_lost_sound_is_named_unless_it_was_not_wanted(cli, flame):
    film("in.mp4", flame, "libx264", "yuv420p", prepare=two_languages)
    (notice,) = notices(cli(*EXTEND, "in.mp4", "-o", "a.gif"))
    assert "the sound" in notice
    assert notices(cli(*EXTEND, "in.mp4", "-o", "a.gif", "--no-sound")) == []


@pytest.mark.parametrize("job", [EXTEND, INPAINT])
def test_a_track_that_changes_its_channels_is_heard_to_its_end(cli, flame, job):
    def stereo_then_surround(box):
        stream, surround = box.add_stream("ac3", RATE, layout="stereo"), av.CodecContext.create("ac3", "w")
        surround.rate, surround.layout, surround.format = RATE, "5.1", "fltp"
        packets = tone_packets(stream, 400, 0.96) + tone_packets(surround, 400, 1.44, start=0.96)
        for packet in packets:
            packet.stream = stream
        return packets

    film("in.mkv", flame, prepare=stereo_then_surround)
    assert "sound" not in cli(*job, "in.mkv", "-o", "a.mkv").err.replace("with sound", "")
    ((samples, _),) = tracks("a.mkv")
    assert samples[: 23 * 4800].reshape(23, -1).std(1).min() > 0.1


@pytest.mark.parametrize(("codec", "words"), [("pcm_s24le", "a.mov --codec prores"), ("pcm_f32le", "a.mkv")])
def test_a_precise_track_stays_precise(cli, flame, codec, words):
    level = 2.0 if codec == "pcm_f32le" else 1e-5  # too loud, or too faint, for 16 bits
    film(
        "in.mkv",
        flame,
        prepare=lambda box: tone_packets(box.add_stream(codec, RATE, layout="mono"), 400, 2.4, level=level),
    )
    cli(*INPAINT, "in.mkv", "-o", *words.split())
    assert tracks(words.split()[0])[0][0].max() == pytest.approx(level, rel=0.03)


def camera_tags(box):
    box.metadata.update(creation_time=DATE, title="A fire", lens_mood="smoky", location="+48.1+011.5/")
    box.metadata["com.example.where"] = "+48.1000+011.5000+520.0/"
    box.streams.video[0].metadata["timecode"] = "10:20:30:00"


@pytest.mark.parametrize("name", ["a.mov", "a.mp4", "a.mkv"])
def test_tags_are_kept_even_if_unknown_but_never_the_place(cli, flame, name):
    film("in.mov", flame, "libx264", "yuv420p", prepare=camera_tags)
    (notice,) = notices(cli(*INPAINT, "in.mov", "-o", name, "--start", 30, "--mask", "hole.npy"))
    assert notice.partition("has: ")[2].startswith("the place where it was filmed")
    wanted = {"creation_time": DATE, "timecode": "10:20:31:05", "title": "A fire", "lens_mood": "smoky"}
    assert wanted.items() <= tags_of(name).items()
    assert b"+48.1" not in Path(name).read_bytes()


def test_a_time_code_keeps_the_name_of_its_reel(cli, flame):
    tags = {"timecode": "10:20:30:00", "reel_name": "A001"}
    film(
        "in.mov", flame, "libx264", "yuv420p", prepare=lambda box: box.streams.video[0].metadata.update(tags)
    )
    assert notices(cli(*INPAINT, "in.mov", "-o", "a.mov")) == []
    assert tags.items() <= tags_of("a.mov").items()


@pytest.mark.parametrize("name", ["in.mkv", "in.mov"])
@pytest.mark.parametrize(("seconds", "named"), [(2.6, False), (4, True)])
def test_sound_that_outlasts_the_picture_is_named(cli, flame, name, seconds, named):
    def tone(box):
        return tone_packets(box.add_stream("aac", RATE, layout="mono"), 400, seconds)

    film(name, flame, "libx264", "yuv420p", prepare=tone)
    assert ("after it ends" in cli(*INPAINT, name, "-o", "a.mkv").err) == named


def test_tags_that_a_format_lacks_are_named_in_one_notice(cli, flame):
    film("in.mov", flame, "libx264", "yuv420p", prepare=camera_tags)
    (notice,) = notices(cli(*INPAINT, "in.mov", "-o", "a.avi"))
    assert [word in notice for word in ("the date", "lens_mood", "place", "title")] == [
        True,
        True,
        True,
        False,
    ]
    assert tags_of("a.avi")["title"] == "A fire"


@pytest.fixture
def subtitled(cli, flame):
    def prepare(box):
        unit = Fraction(1, 1000)
        box.set_chapters(
            [
                {"id": number, "start": start, "end": stop, "time_base": unit, "metadata": {"title": title}}
                for number, start, stop, title in [(1, 0, 1200, "one"), (2, 1200, 2400, "two")]
            ]
        )
        box.add_attachment("a.ttf", "font/ttf", b"a font")
        stream = box.add_stream_from_template(text.streams[0])
        for packet in text.demux():
            if packet.size:
                packet.stream = stream
                yield packet

    with av.open(io.BytesIO(SUBTITLES), format="srt") as text:
        film("in.mkv", flame, prepare=prepare)


def test_subtitles_chapters_and_fonts_follow_a_fill(cli, subtitled):
    assert notices(cli(*INPAINT, "in.mkv", "-o", "a.mkv", "--start", 10)) == []
    with av.open("a.mkv") as box:
        chapters = [
            (each["metadata"]["title"], float(each["start"] * each["time_base"])) for each in box.chapters()
        ]
        lines = [(bytes(p), float(p.pts * p.time_base)) for p in box.demux(subtitles=0) if p.size]
        assert (chapters, lines) == ([("one", 0), ("two", 0.8)], [(b"fire", 0.6)])
        assert box.streams.attachments[0].data == b"a font"


def test_they_are_named_where_they_do_not_fit(cli, subtitled):
    (notice,) = notices(cli(*EXTEND, "in.mkv", "-o", "a.mkv"))
    assert notice.endswith("subtitles; chapters; attached files")
    (notice,) = notices(cli(*INPAINT, "in.mkv", "-o", "a.mp4"))
    assert notice.endswith("has: subtitles; attached files")


@given(st.integers(1, 40_000), st.integers(0, 20_000), st.sampled_from([30, 60]))
@example(1799, 0, 30)  # the last frame before the first skip
@example(1800, 0, 30)
def test_drop_frame_time_codes_agree_with_counting(frames, start, rate):
    labels = [
        f"00:{minute:02}:{second:02};{frame:02}"
        for minute in range(35)
        for second in range(60)
        for frame in range(rate // 15 * bool(minute % 10 and not second), rate)
    ]
    assert advance_timecode(labels[start], frames, rate / 1.001) == labels[start + frames]


def test_a_late_track_in_matroska_ends_when_its_tag_says(flame):
    def late_tone(box):
        return tone_packets(box.add_stream("aac", RATE, layout="mono"), 400, 2, start=8)

    film("in.mkv", flame[:, :8, :8].repeat(5, 0), prepare=late_tone)  # 12 seconds
    with av.open("in.mkv") as box:
        track = box.streams.audio[0]
        assert track.start_time * track.time_base + stated_seconds(track) == pytest.approx(10, abs=0.1)
