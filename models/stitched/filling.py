"""Filling holes with what the same place shows at other times. On the host, with OpenCV.

Each hole gets a path through the source's times, by dynamic programming. The path plays on for free, pays to
jump, and pays wherever its frame hides the hole too or does not match the hole's rim. Its frames are copied
in, with a short fade at each jump. Whatever they leave open becomes a hole for the next round.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import cv2
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from dtprob.core.checks import check_memory
from dtprob.core.errors import InputError, notify
from dtprob.core.frames import as_mask, full_scale, to_levels, to_unit
from dtprob.transforms.harmonic import fill_harmonic

Mask = Bool[np.ndarray, "T H W"]
Path = Float[np.ndarray, "T 3 3"] | None
"""From a steady view to each frame. None for a still camera."""

# Paths are chosen on a grid of about this many cells, by a rim of this many cells and frames.
CELLS = 6000
RIM = (2, 3, 3)
# In units of a usual frame's mismatch at the rim: the cost of a jump, and of a source that hides all the
# hole.
JUMP = 8.0
HIDDEN = 200.0
FADE_FRAMES = 7
ROUNDS = 6
# A change of exposure is measured this many pixels around the hole. A mismatch counts as one up to this size.
BORDER = 12
LARGEST_SHIFT = 0.06
# What is left of the mismatch dies away over about this many pixels, so that the hole has no hard edge.
FEATHER = 2.0


def hidden_pixels(clip: np.ndarray, observed: Any) -> Mask:
    """Where any channel is NaN or not observed."""
    hidden = (
        np.zeros((1, 1, 1), bool) if observed is None else ~np.asarray(as_mask(observed, clip.shape)).all(-1)
    )
    if clip.dtype.kind == "f" and np.isnan(clip.min()):
        hidden = hidden | np.isnan(clip).any(-1)
    return np.broadcast_to(hidden, clip.shape[:3])


def fill_holes(footage: np.ndarray, hidden: Mask, clips: Sequence[int], path: Path = None) -> None:
    """Overwrite the hidden pixels of clips that lie end to end. What they held has no effect."""
    if hidden.all():
        raise InputError("every value is missing; `observed` is True where a pixel is known")
    needed = footage.nbytes + 2 * hidden.nbytes + len(footage) * (80 * CELLS + 24 * len(footage))
    check_memory("filling from other times", needed, "use `resize` or `max_frames`")
    footage[hidden] = 0
    height, width = hidden.shape[1:]
    scale = min(1, np.sqrt(CELLS / (height * width)))
    grid = max(1, round(scale * width)), max(1, round(scale * height))
    unknown = _on_grid(hidden, grid, path, outside=1)
    pictures = np.where(unknown[..., None], 0, _on_grid(footage, grid, path, outside=0, as_mask=False))
    clip_of, left = np.repeat(np.arange(len(clips)), clips), hidden.copy()
    for _ in range(ROUNDS):
        before = np.count_nonzero(left)
        holes = _on_grid(left, grid, path, outside=0, extend=True)
        regions, _ = ndimage.label(ndimage.maximum_filter(holes, 2 * np.array(RIM) + 1))
        for number, box in enumerate(ndimage.find_objects(regions), 1):
            region, view = regions[box] == number, (slice(None), *box[1:])
            times = np.arange(len(footage))[box[0]]
            costs = _costs(pictures[view], unknown[view], holes[box] & region, region, times)
            for time, sources in zip(
                times, _faded(_cheapest(costs, clip_of) - times, times, clip_of), strict=True
            ):
                if left[time].any():
                    part = _in_frame(
                        regions[time] == number, (width, height), None if path is None else path[time]
                    )
                    _paste(footage, hidden, left[time], left[time] & part, time, sources, path)
        if np.count_nonzero(left) in (0, before):
            break
    if left.any():
        _fill_smoothly(footage, left)


def _on_grid(
    frames: np.ndarray,
    grid: tuple[int, int],
    path: Path,
    outside: int,
    as_mask: bool = True,
    extend: bool = False,
) -> np.ndarray:
    """Frames in the steady view, at the grid's size. A cell of a mask is set if any of its pixels is."""
    size, small = frames.shape[2:0:-1], []
    for time, frame in enumerate(frames):
        values = cv2.resize(frame.astype(np.float32), grid, interpolation=cv2.INTER_AREA)
        if path is not None:
            to_grid = np.diag([*np.divide(grid, size), 1])
            border = cv2.BORDER_REPLICATE if extend else cv2.BORDER_CONSTANT
            homography = to_grid @ path[time] @ np.linalg.inv(to_grid)
            values = cv2.warpPerspective(
                values,
                homography,
                grid,
                None,
                cv2.WARP_INVERSE_MAP | cv2.INTER_LINEAR,
                border,
                (outside,) * 4,
            )
        small.append(values > 0 if as_mask else np.atleast_3d(values) / full_scale(frames.dtype))
    return np.array(small)


def _in_frame(
    cells: np.ndarray, size: tuple[int, int], homography: np.ndarray | None
) -> Bool[np.ndarray, "H W"]:
    pixels = cv2.resize(cells.astype(np.uint8), size, interpolation=cv2.INTER_NEAREST)
    if homography is not None:
        pixels = cv2.warpPerspective(pixels, homography, size, None, cv2.INTER_NEAREST, cv2.BORDER_REPLICATE)
    return pixels > 0


def _costs(
    pictures: np.ndarray, unknown: Mask, hole: Mask, region: Mask, times: np.ndarray
) -> Float[np.ndarray, "times T"]:
    """Of showing each frame of the clip in the hole, at each of the hole's times.

    They are matrix products.
    """
    values = pictures.reshape(len(pictures), -1, pictures.shape[-1])
    seen, rim, inside = (
        a.reshape(len(a), -1).astype(np.float32) for a in (~unknown, region & ~unknown[times], hole)
    )
    power, flat = (values**2).sum(-1), values.reshape(len(values), -1)
    crossed = (values[times] * rim[..., None]).reshape(len(times), -1) @ flat.T
    pairs = rim @ seen.T
    mismatch = ((rim * power[times]) @ seen.T + rim @ power.T - 2 * crossed).clip(0) / pairs.clip(1)
    usual = np.median(mismatch[pairs > 0]) + 1e-6 if pairs.any() else 1.0
    costs = np.where(pairs > 0, mismatch / usual, 1) + HIDDEN * (inside @ (1 - seen).T) / inside.sum(
        1, keepdims=True
    ).clip(1)
    costs[np.arange(len(times)), times] += HIDDEN
    return costs


def _cheapest(costs: Float[np.ndarray, "times T"], clip_of: np.ndarray) -> Int[np.ndarray, "times"]:
    """Viterbi's path. A step to the next frame of the same clip is free."""
    totals, begins = costs.copy(), np.diff(clip_of, prepend=-1) != 0
    jumped = np.ones(costs.shape, bool)
    for t in range(1, len(costs)):
        playing = np.where(begins, np.inf, np.roll(totals[t - 1], 1))
        jumped[t] = playing > (jump := totals[t - 1].min() + JUMP)
        totals[t] += np.minimum(playing, jump)
    sources = [int(totals[-1].argmin())]
    for t in range(len(costs) - 1, 0, -1):
        sources.append(int(totals[t - 1].argmin()) if jumped[t, sources[-1]] else sources[-1] - 1)
    return np.array(sources[::-1])


def _faded(offsets: np.ndarray, times: np.ndarray, clip_of: np.ndarray) -> Iterator[dict[int, float]]:
    """For each time, the weight of each source frame: the path's own, and the others near a jump."""
    reach = FADE_FRAMES // 2
    for number, time in enumerate(times):
        weights: dict[int, float] = {}
        for near in range(max(0, number - reach), min(len(times), number + reach + 1)):
            source = int(time + offsets[near])
            if 0 <= source < len(clip_of) and clip_of[source] == clip_of[times[near] + offsets[near]]:
                weights[source] = weights.get(source, 0) + 1
        yield weights


def _paste(
    footage: np.ndarray,
    hidden: Mask,
    left: np.ndarray,
    hole: np.ndarray,
    time: int,
    sources: dict[int, float],
    path: Path,
) -> None:
    """Copy what the sources show of this hole into its frame, and take it off `left`."""
    x, y, width, height = cv2.boundingRect(hole.astype(np.uint8))
    if not width:
        return
    box = np.s_[max(y - BORDER, 0) : y + height + BORDER, max(x - BORDER, 0) : x + width + BORDER]
    target, hole = to_unit(footage[time][box]), hole[box]
    total, weight = np.zeros_like(target), np.zeros((*hole.shape, 1), np.float32)
    for source, share in sources.items():
        picture, seen = footage[source][box], ~hidden[source][box]
        if path is not None:
            corner = np.array([[1, 0, box[1].start], [0, 1, box[0].start], [0, 0, 1]])
            onto = path[source] @ np.linalg.inv(path[time]) @ corner, hole.shape[::-1], None
            picture = cv2.warpPerspective(
                footage[source], *onto, cv2.WARP_INVERSE_MAP | cv2.INTER_CUBIC, cv2.BORDER_REPLICATE
            )
            # Cubic weights reach two pixels.
            unseen = cv2.dilate(hidden[source].astype(np.uint8), np.ones((5, 5), np.uint8))
            seen = (
                cv2.warpPerspective(
                    unseen, *onto, cv2.WARP_INVERSE_MAP | cv2.INTER_NEAREST, cv2.BORDER_CONSTANT, (1,)
                )
                == 0
            )
        total += share * seen[..., None] * to_unit(np.atleast_3d(picture))
        weight += share * seen[..., None]
    covered, fill = weight[..., 0] > 0, total / np.maximum(weight, 1)
    if (rim := covered & ~left[box]).any():
        fill += _spread((target - fill).clip(-LARGEST_SHIFT, LARGEST_SHIFT), rim)
        fill += _carried_in(target - fill, rim, FEATHER)
    chosen = hole & covered
    fill = fill[chosen].clip(0, 1)
    footage[time][box][chosen] = to_levels(fill, footage.dtype) if footage.dtype.kind == "u" else fill
    left[box] &= ~chosen


def _spread(steps: Float[np.ndarray, "h w C"], rim: Bool[np.ndarray, "h w"]) -> Float[np.ndarray, "h w C"]:
    """The steps at the rim, carried smoothly inwards. Far from it they give way to their median."""
    usual = np.median(steps[rim], 0)
    return usual + _carried_in(steps - usual, rim, BORDER / 2)


def _carried_in(steps: np.ndarray, rim: Bool[np.ndarray, "h w"], radius: float) -> Float[np.ndarray, "h w C"]:
    """The mean of the steps on the rim nearby, which falls to 0 beyond about two radii."""
    weights = rim[..., None].astype(np.float32)
    blurred = cv2.GaussianBlur(np.concatenate([weights * steps, weights], -1), (0, 0), radius)
    return blurred[..., :-1] / (blurred[..., -1:] + 0.05)


def _fill_smoothly(footage: np.ndarray, left: Mask) -> None:
    for frame, hole in zip(footage, left, strict=True):
        if hole.all():
            raise InputError("a frame is missing whole, and no other shows all of it; mark less as missing")
        if hole.any():
            x, y, width, height = cv2.boundingRect(hole.astype(np.uint8))
            box = np.s_[max(y - 1, 0) : y + height + 1, max(x - 1, 0) : x + width + 1]
            smooth = np.moveaxis(fill_harmonic(np.moveaxis(frame[box], -1, 0), hole[box]), 0, -1)
            frame[box] = np.rint(smooth) if frame.dtype.kind == "u" else smooth
    notify(
        f"up to {left.sum((1, 2)).max()} pixels of a frame are hidden at every other time too, so they are "
        "filled smoothly; for a hole that never opens, use `MultiscaleTexture`"
    )
