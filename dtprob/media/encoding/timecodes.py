"""SMPTE time codes, such as 10:20:30:00, which number the frames of a recording."""

import re

# The groups are the hours, the minutes, the seconds, the separator and the frame within the second.
TIMECODE = re.compile(r"(\d+):(\d\d):(\d\d)([:;.])(\d+)")


def advance_timecode(timecode: str, frames: int, fps: float) -> str:
    """Return the time code that comes this many frames later. One that is not understood stays as it is.

    A semicolon or a full stop before the frame marks drop-frame counting, which keeps up with the clock at
    29.97 or 59.94 frames a second. It skips the first two or four frame numbers of each minute, except in
    every tenth minute.
    """
    if not frames or not (parts := TIMECODE.fullmatch(timecode)):
        return timecode
    hours, minutes, seconds, frame = (int(parts[group]) for group in (1, 2, 3, 5))
    separator = parts[4]
    rate = max(1, round(fps))  # the frame numbers in each second of the time code
    skipped = 0 if separator == ":" else rate // 15  # in each minute that skips: 2 at 30, and 4 at 60

    # Count the frames since midnight, leaving out the skipped numbers.
    minutes += 60 * hours
    minutes_with_skip = minutes - minutes // 10
    number = (60 * minutes + seconds) * rate + frame - skipped * minutes_with_skip + frames

    # Put the skipped numbers back: nine skips for every ten minutes, and one for each further minute.
    frames_per_ten_minutes = 600 * rate - 9 * skipped
    frames_per_short_minute = 60 * rate - skipped
    ten_minutes, rest = divmod(number, frames_per_ten_minutes)
    # The first minute of every ten skips nothing, and so is longer than the others by `skipped` frames.
    further_minutes = max(0, rest - skipped) // frames_per_short_minute
    number += skipped * (9 * ten_minutes + further_minutes)
    seconds, frame = divmod(number, rate)
    return f"{seconds // 3600 % 24:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{separator}{frame:02}"
