"""Filling holes with what the same place shows at other times. On the host, with OpenCV.

Each hole gets a path, which gives each of its frames a source frame to copy from, by dynamic programming. The
path advances by one frame for free, and pays to jump. It also pays wherever its source hides the hole too, or
does not match the hole's rim, which is the known pixels around it. The sources are copied in, with a short
fade at each jump. Whatever they leave unfilled becomes a hole for the next round.

Paths are chosen on a coarse grid of cells. If the camera moves, that grid is fixed to the scene, in a steady
view. The footage has T frames, which may be several clips end to end. `clip_of` gives each frame's clip.
"""

from collections.abc import Iterator, Sequence

import cv2
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int
from scipy import ndimage

from dtprob.core.checks import check_memory
from dtprob.core.errors import InputError, notify
from dtprob.core.frames import as_mask, full_scale, to_levels, to_unit
from dtprob.transforms.harmonic import fill_harmonic

Mask = Bool[np.ndarray, "T H W"]
Homographies = Float[np.ndarray, "T 3 3"] | None
"""The camera's motion: a homography from the steady view to each frame. None stands for a still camera."""

# Source times are chosen on a grid of about this many cells.
CELLS = 6000
# A hole's rim reaches this many frames, rows and columns of that grid beyond it.
RIM_RADII = (2, 3, 3)
# The cost of a jump between source times, in units of a usual frame's mismatch at the rim.
JUMP_COST = 8.0
# The cost, in the same units, of a source frame in which all of the hole is hidden too.
HIDDEN_COST = 200.0
# The length of the fade at a jump.
FADE_FRAMES = 7
# What is still unfilled after this many rounds is interpolated smoothly.
ROUNDS = 6
# A change of exposure is measured this many pixels around the hole.
BORDER_PIXELS = 12
# A mismatch counts as a change of exposure up to this size, where white is 1.
LARGEST_EXPOSURE_CHANGE = 0.06
# What is left of the mismatch dies away over about this many pixels, so that the hole has no hard edge.
FEATHER_PIXELS = 2.0
# The colour error on a hole's rim is spread inwards by normalised convolution. This is added to its
# denominator, so the correction is halved where the rim has only this share of the blur's weight.
HALF_CORRECTION_SHARE = 0.05
# The estimate of memory allows this many bytes for each cell of each frame.
CELL_BYTES = 80
# It allows this many for each pair of frames, in the matrices of costs.
PAIR_BYTES = 24


def hidden_pixels(clip: np.ndarray, observed: ArrayLike | None) -> Mask:
    """Mark the pixels in which any channel is NaN or not observed."""
    hidden = (
        np.zeros((1, 1, 1), bool) if observed is None else ~np.asarray(as_mask(observed, clip.shape)).all(-1)
    )
    if clip.dtype.kind == "f" and np.isnan(clip.min()):
        hidden = hidden | np.isnan(clip).any(-1)
    return np.broadcast_to(hidden, clip.shape[:3])


def fill_holes(
    footage: np.ndarray, hidden: Mask, clips: Sequence[int], homographies: Homographies = None
) -> None:
    """Overwrite the hidden pixels of clips that lie end to end. What they held has no effect.

    `clips` holds the clips' lengths. Each round groups the unfilled pixels into connected regions of space
    and time, and copies into each region the frames on its own cheapest path through the source.
    """
    if hidden.all():
        raise InputError("every value is missing; `observed` is True where a pixel is known")
    needed = (
        footage.nbytes + 2 * hidden.nbytes + len(footage) * (CELL_BYTES * CELLS + PAIR_BYTES * len(footage))
    )
    check_memory("filling from other times", needed, "use `resize` or `max_frames`")
    footage[hidden] = 0
    height, width = hidden.shape[1:]
    scale = min(1, np.sqrt(CELLS / (height * width)))
    grid = max(1, round(scale * width)), max(1, round(scale * height))
    unknown = _on_grid(hidden, grid, homographies, outside=1)
    pictures = np.where(
        unknown[..., None], 0, _on_grid(footage, grid, homographies, outside=0, as_mask=False)
    )
    clip_of = np.repeat(np.arange(len(clips)), clips)
    unfilled = hidden.copy()
    for _ in range(ROUNDS):
        unfilled_before = np.count_nonzero(unfilled)
        holes = _on_grid(unfilled, grid, homographies, outside=0, extend=True)
        # A region is a hole with its rim. Holes whose rims touch share a region, and so a path.
        regions, _ = ndimage.label(ndimage.maximum_filter(holes, 2 * np.array(RIM_RADII) + 1))
        for number, box in enumerate(ndimage.find_objects(regions), 1):
            region = regions[box] == number
            at_all_times = (slice(None), *box[1:])
            times = np.arange(len(footage))[box[0]]
            costs = _source_costs(
                pictures[at_all_times], unknown[at_all_times], holes[box] & region, region, times
            )
            offsets = _cheapest_path(costs, clip_of) - times
            for time, sources in zip(times, _fade_weights(offsets, times, clip_of), strict=True):
                if unfilled[time].any():
                    homography = None if homographies is None else homographies[time]
                    part = _in_frame(regions[time] == number, (width, height), homography)
                    _paste(
                        footage, hidden, unfilled[time], unfilled[time] & part, time, sources, homographies
                    )
        if np.count_nonzero(unfilled) in (0, unfilled_before):
            break
    if unfilled.any():
        _fill_smoothly(footage, unfilled)


def _on_grid(
    frames: np.ndarray,
    grid: tuple[int, int],
    homographies: Homographies,
    outside: int,
    as_mask: bool = True,
    extend: bool = False,
) -> np.ndarray:
    """Shrink frames to the grid's (width, height), and warp them into the steady view.

    With `as_mask`, a cell is set if any of its pixels is. Otherwise the values are scaled so that white is 1.
    Cells beyond the frame get the value `outside`, or with `extend` that of the frame's edge.
    """
    size = frames.shape[2:0:-1]
    small = []
    for time, frame in enumerate(frames):
        values = cv2.resize(frame.astype(np.float32), grid, interpolation=cv2.INTER_AREA)
        if homographies is not None:
            to_grid = np.diag([*np.divide(grid, size), 1])
            border = cv2.BORDER_REPLICATE if extend else cv2.BORDER_CONSTANT
            homography = to_grid @ homographies[time] @ np.linalg.inv(to_grid)
            values = cv2.warpPerspective(
                values,
                homography,
                grid,
                None,
                cv2.WARP_INVERSE_MAP | cv2.INTER_LINEAR,
                border,
                (outside,) * 4,  # OpenCV takes a value for each of four channels.
            )
        small.append(values > 0 if as_mask else np.atleast_3d(values) / full_scale(frames.dtype))
    return np.array(small)


def _in_frame(
    cells: np.ndarray, size: tuple[int, int], homography: np.ndarray | None
) -> Bool[np.ndarray, "H W"]:
    """Map a mask on the steady view's grid to the pixels of a frame, whose `size` is (width, height)."""
    pixels = cv2.resize(cells.astype(np.uint8), size, interpolation=cv2.INTER_NEAREST)
    if homography is not None:
        pixels = cv2.warpPerspective(pixels, homography, size, None, cv2.INTER_NEAREST, cv2.BORDER_REPLICATE)
    return pixels > 0


def _source_costs(
    pictures: np.ndarray, unknown: Mask, hole: Mask, region: Mask, times: np.ndarray
) -> Float[np.ndarray, "times T"]:
    """Compute the cost of showing each frame of the clip in the hole, at each of the hole's times.

    It is the mean squared mismatch on the part of the rim that both frames show, relative to its median, plus
    a penalty for the share of the hole that the source hides too. The squares are expanded, so that all pairs
    of frames are compared by matrix products, in O(times T cells).

    `pictures` and `unknown` cover all T frames, and the pictures are 0 where they are unknown. `hole` and
    `region`, which is the hole with its rim, cover only the hole's `times`.
    """
    values = pictures.reshape(len(pictures), -1, pictures.shape[-1])
    seen, rim, hole_cells = (
        mask.reshape(len(mask), -1).astype(np.float32) for mask in (~unknown, region & ~unknown[times], hole)
    )
    power = (values**2).sum(-1)
    flat = values.reshape(len(values), -1)
    inner_products = (values[times] * rim[..., None]).reshape(len(times), -1) @ flat.T
    shared_cells = rim @ seen.T
    squared_distances = (rim * power[times]) @ seen.T + rim @ power.T - 2 * inner_products
    mismatch = squared_distances.clip(0) / shared_cells.clip(1)
    usual_mismatch = np.median(mismatch[shared_cells > 0]) + 1e-6 if shared_cells.any() else 1.0
    hidden_cost = HIDDEN_COST * (hole_cells @ (1 - seen).T) / hole_cells.sum(1, keepdims=True).clip(1)
    # A source that shows none of the rim is taken to have the usual mismatch.
    costs = np.where(shared_cells > 0, mismatch / usual_mismatch, 1) + hidden_cost
    costs[np.arange(len(times)), times] += HIDDEN_COST  # A frame is no source for itself.
    return costs


def _cheapest_path(costs: Float[np.ndarray, "times T"], clip_of: np.ndarray) -> Int[np.ndarray, "times"]:
    """Choose a source frame for each time, by Viterbi's algorithm in O(times T).

    A step to the next frame of the same clip is free, and any other costs `JUMP_COST`.
    """
    totals = costs.copy()
    begins_clip = np.diff(clip_of, prepend=-1) != 0
    jumped = np.ones(costs.shape, bool)
    for t in range(1, len(costs)):
        playing = np.where(begins_clip, np.inf, np.roll(totals[t - 1], 1))
        jump = totals[t - 1].min() + JUMP_COST
        jumped[t] = playing > jump
        totals[t] += np.minimum(playing, jump)
    sources = [int(totals[-1].argmin())]
    for t in range(len(costs) - 1, 0, -1):
        sources.append(int(totals[t - 1].argmin()) if jumped[t, sources[-1]] else sources[-1] - 1)
    return np.array(sources[::-1])


def _fade_weights(offsets: np.ndarray, times: np.ndarray, clip_of: np.ndarray) -> Iterator[dict[int, float]]:
    """Yield the weight of each source frame at each time, so that the path fades across its jumps.

    `offsets` is the path's source time less the hole's time. Each nearby time votes for its own offset,
    unless that would lead out of the clip that it copies from. A weight is a count of votes.
    """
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
    unfilled: np.ndarray,
    hole: np.ndarray,
    time: int,
    sources: dict[int, float],
    homographies: Homographies,
) -> None:
    """Fill one frame's hole with the weighted mean of what `sources` show, and take that off `unfilled`.

    `hole` and `unfilled` are masks of the frame at `time`. `sources` maps source frames to their weights,
    which are whole numbers. The fill is corrected to match the known pixels around it: first broadly, for a
    change of exposure, and then within a few pixels of the rim.
    """
    x, y, width, height = cv2.boundingRect(hole.astype(np.uint8))
    if not width:
        return
    box = np.s_[
        max(y - BORDER_PIXELS, 0) : y + height + BORDER_PIXELS,
        max(x - BORDER_PIXELS, 0) : x + width + BORDER_PIXELS,
    ]
    target = to_unit(footage[time][box])
    hole = hole[box]
    total, total_votes = np.zeros_like(target), np.zeros((*hole.shape, 1), np.float32)
    for source, votes in sources.items():
        picture, seen = footage[source][box], ~hidden[source][box]
        if homographies is not None:
            box_to_frame = np.array([[1, 0, box[1].start], [0, 1, box[0].start], [0, 0, 1]])
            homography = homographies[source] @ np.linalg.inv(homographies[time]) @ box_to_frame
            picture, seen = _warp_source(footage[source], hidden[source], homography, hole.shape[::-1])
        total += votes * seen[..., None] * to_unit(np.atleast_3d(picture))
        total_votes += votes * seen[..., None]
    covered = total_votes[..., 0] > 0
    fill = total / np.maximum(total_votes, 1)
    if (rim := covered & ~unfilled[box]).any():
        fill += _exposure_correction(
            (target - fill).clip(-LARGEST_EXPOSURE_CHANGE, LARGEST_EXPOSURE_CHANGE), rim
        )
        fill += _extend_from_rim(target - fill, rim, FEATHER_PIXELS)
    chosen = hole & covered
    fill = fill[chosen].clip(0, 1)
    footage[time][box][chosen] = to_levels(fill, footage.dtype) if footage.dtype.kind == "u" else fill
    unfilled[box] &= ~chosen


def _warp_source(
    frame: np.ndarray, hidden: Bool[np.ndarray, "H W"], homography: np.ndarray, size: tuple[int, ...]
) -> tuple[np.ndarray, Bool[np.ndarray, "h w"]]:
    """Warp a source frame into a hole's box, and mark the pixels that draw on nothing hidden."""
    picture = cv2.warpPerspective(
        frame, homography, size, None, cv2.WARP_INVERSE_MAP | cv2.INTER_CUBIC, cv2.BORDER_REPLICATE
    )
    # Cubic weights reach two pixels.
    unseen = cv2.dilate(hidden.astype(np.uint8), np.ones((5, 5), np.uint8))
    unseen = cv2.warpPerspective(
        unseen, homography, size, None, cv2.WARP_INVERSE_MAP | cv2.INTER_NEAREST, cv2.BORDER_CONSTANT, (1,)
    )
    return picture, unseen == 0


def _exposure_correction(
    residuals: Float[np.ndarray, "h w C"], rim: Bool[np.ndarray, "h w"]
) -> Float[np.ndarray, "h w C"]:
    """Carry the residuals at the rim smoothly inwards. Far from the rim they give way to their median."""
    usual = np.median(residuals[rim], 0)
    return usual + _extend_from_rim(residuals - usual, rim, BORDER_PIXELS / 2)


def _extend_from_rim(
    residuals: np.ndarray, rim: Bool[np.ndarray, "h w"], radius: float
) -> Float[np.ndarray, "h w C"]:
    """Average the residuals on the nearby rim. The result falls to 0 beyond about two radii."""
    weights = rim[..., None].astype(np.float32)
    blurred = cv2.GaussianBlur(np.concatenate([weights * residuals, weights], -1), (0, 0), radius)
    return blurred[..., :-1] / (blurred[..., -1:] + HALF_CORRECTION_SHARE)


def _fill_smoothly(footage: np.ndarray, unfilled: Mask) -> None:
    """Fill the pixels that no other frame shows by harmonic interpolation, and tell the user."""
    for frame, hole in zip(footage, unfilled, strict=True):
        if hole.all():
            raise InputError("a frame is missing whole, and no other shows all of it; mark less as missing")
        if hole.any():
            x, y, width, height = cv2.boundingRect(hole.astype(np.uint8))
            # The box takes in one known pixel on each side, as the boundary values.
            box = np.s_[max(y - 1, 0) : y + height + 1, max(x - 1, 0) : x + width + 1]
            smooth = np.moveaxis(fill_harmonic(np.moveaxis(frame[box], -1, 0), hole[box]), 0, -1)
            frame[box] = np.rint(smooth) if frame.dtype.kind == "u" else smooth
    notify(
        f"up to {unfilled.sum((1, 2)).max()} pixels of a frame are hidden at every other time too, so they "
        "are filled smoothly; for a hole that never opens, use `MultiscaleTexture`"
    )
