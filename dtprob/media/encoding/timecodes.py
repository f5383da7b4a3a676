"""SMPTE time codes, such as 10:20:30:00, which number the frames of a recording."""

import re

# The groups are the hours, the minutes, the seconds, the separator and the frame within the second.
TIMECODE = re.compile(r"(\d+):(\d\d):(\d\d)([:;.])(\d+)")


def advance_timecode(timecode: str, frames: int, fps: float) -> str:
    """Return the time code that comes this many frames later. One that is not understood stays as it is.

    A semicolon marks drop-frame counting, which keeps up with the clock at 29.97 or 59.94 frames a second.
    It skips the first two or four numbers of each minute, except in every tenth minute.
    """
    if not frames or not (parts := TIMECODE.fullmatch(timecode)):
        return timecode
    hours, minutes, seconds, frame = (int(parts[group]) for group in (1, 2, 3, 5))
    rate = max(1, round(fps))
    skipped = 0 if parts[4] == ":" else rate // 15

    # Count the frames since midnight, leaving out the skipped numbers.
    minutes += 60 * hours
    number = (60 * minutes + seconds) * rate + frame - skipped * (minutes - minutes // 10) + frames

    # Put the skipped numbers back: nine skips for every ten minutes, and one for each further minute.
    ten_minutes, rest = divmod(number, 600 * rate - 9 * skipped)
    number += skipped * (9 * ten_minutes + max(0, rest - skipped) // (60 * rate - skipped))
    seconds, frame = divmod(number, rate)
    return f"{seconds // 3600 % 24:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{parts[4]}{frame:02}"
