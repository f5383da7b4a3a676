"""`TreeTexture`: its parameters, its NumPyro program, and the methods that users call.

The model stores its *sources*, which are sounds, images or movies. A new signal is a tree, each of whose
nodes copies a part of a source. Its coarsest nodes are the *roots*, and building it is called *merging*.

That is done by one of three *engines*, the modules `patches`, `movies` and `wavelets`. An engine makes a
sound or a movie in *blocks*, stretches that overlap in time, and this module joins them. An image is one
block. A *plan* holds the sizes of an engine's trees and blocks for one draw.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import field
from functools import partial
from typing import Any, Protocol, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Shaped

from dtprob.core.checks import check_choice, check_count, check_memory, check_positive, check_stray
from dtprob.core.errors import InputError
from dtprob.core.frames import Clips, Frames, describe
from dtprob.core.signals import KINDS, as_signal, as_signals, draw_shape
from dtprob.core.tracing import check_key, is_concrete
from dtprob.inference.merging.choices import Choose, Chooser, by_key
from dtprob.inference.merging.mosaic import Shape
from dtprob.inference.merging.roots import History
from dtprob.models.shared.limits import NOISE_FLOOR
from dtprob.models.shared.observations import as_floats
from dtprob.models.shared.pytree import STATIC, check_shape, convert_fields_to_arrays, on_device, pytree
from dtprob.models.shared.sites import video_site
from dtprob.models.shared.streaming import chunk_length, first_frames, in_chunks, round_and_round
from dtprob.models.tree import movies, patches, wavelets
from dtprob.models.tree.patches import BlockNumber, SignalForm
from dtprob.models.tree.sites import Site, with_sites

METHODS = ("neighbours", "paper", "de-bonet")
# The variance of rounding a sound to 16 bits.
SOUND_NOISE = 2.0**-30 / 12
# The default number of samples in each chunk of a streamed sound.
SOUND_CHUNK = 2**16
# The bytes of memory that `sample` allows for each value of its result: three float32 copies.
SAMPLE_BYTES = 12
# A loop made by `movies` joins its ends over this many times the overlap of its blocks. Blocks are chosen to
# fit each other, but nothing has made the two ends alike.
MOVIE_LOOP_OVERLAPS = 2

Size = tuple[int, int]
"""(width, height)."""
Plan = patches.Plan | movies.Plan | wavelets.Plan
"""The static sizes of an engine's trees and blocks."""
Prepared = patches.Prepared | movies.Prepared | wavelets.Forest
"""What an engine computes from the sources once, for all blocks."""
Histories = list[History] | None
"""What a block hands to the next for each source, such as the parts that it has used. It is None for
`wavelets`, whose blocks are independent."""
MakeBlock = Callable[["TreeTexture", Prepared, Plan, float, BlockNumber, Histories], tuple[Array, Histories]]
"""Makes a block from the model, its prepared sources, the plan, `stray`, its number and the histories."""


class Engine(Protocol):
    """The functions that each of the modules `patches`, `movies` and `wavelets` has.

    An engine takes only its own kind of plan, of prepared sources and of histories. `plan_of` gives the plan.
    """

    def peak_bytes(self, source: SignalForm, plan: Plan) -> float:
        """Estimate the memory that one source and one block of it need."""

    def prepare(self, sources: Sequence[Array], weights: Array, plan: Plan) -> tuple[Prepared, Histories]:
        """Analyse the sources, and give the histories with which the first block starts."""

    def block(
        self,
        chooser: Chooser,
        prepared: Prepared,
        plan: Plan,
        thresholds: Array,
        fidelity: Array,
        number: BlockNumber,
        histories: Histories,
        /,
    ) -> tuple[Array, Histories]:
        """Make the block with this number, and return it with the histories for the next.

        `chooser(i)` gives the function that makes the random choices for source i. `fidelity`, from 0 to 1,
        is how closely the draw copies its source. By default it is the probability that a root copies its own
        position.
        """

    def join(self, tail: Array, head: Array, plan: Plan) -> Array:
        """Merge the end of one block with the start of the next, which has the same shape."""


@pytree
class TreeTexture:
    """Sounds, images and movies made by merging the trees of their sources (Bar-Joseph, 1999).

    From coarse to fine, each node of a new tree chooses among the source nodes that are similar to
    it, and takes that node's children. There are no other parameters: the model holds its sources.
    """

    sources: tuple[Shaped[Array, "... C"], ...]
    """Each (N, C), (H, W, C) or (T, H, W, C), in the type that it came in."""
    weights: Float[Array, "k"]
    """Each source's share of a mixture. They sum to 1."""
    thresholds: Float[Array, "levels"]
    """How unlike a node may be and still count as similar, from the coarsest level to the finest."""
    method: str = field(default="neighbours", kw_only=True, metadata=STATIC)
    """One of `METHODS`, as given to `fit`."""
    fps: float | None = field(default=None, kw_only=True, metadata=STATIC)
    """Frames a second, or a sound's samples a second."""
    subject: float = field(default=1.0, kw_only=True, metadata=STATIC)
    """The side of the region that moves in a movie, as a share of one that fills the view.

    The default method's roots shrink with it.
    """

    def __post_init__(self) -> None:
        convert_fields_to_arrays(self, "weights", "thresholds")
        if is_concrete(self.sources):
            kind = KINDS.get(np.ndim(self.sources[0]) - 1) if len(self.sources) else None
            object.__setattr__(self, "sources", on_device(tuple(as_signals(self.sources, kind))))
        _check_parameters(self)

    @classmethod
    def fit(
        cls,
        frames: Clips,
        *,
        kind: str | None = None,
        weights: ArrayLike | Sequence[float] | None = None,
        method: str = "neighbours",
        thresholds: ArrayLike | Sequence[float] | None = None,
        percentile: float | None = None,
        fps: float | None = None,
    ) -> Self:
        """Take a sound, an image or a clip, or a list of them to mix.

        Args:
            kind: "sound", "image" or "video". By default it is inferred from the shape, which is unambiguous.
            weights: each source's share of a mixture. By default they are equal.
            method: "neighbours" copies patches that fit their surroundings. "paper" merges wavelet trees, as
                in figure 4 of the thesis, and "de-bonet" is the variant of that in section 5.3.
            thresholds: one number, or one for each level. For "neighbours" it is the share by which a patch's
                squared error may exceed the best, and otherwise a mean squared difference of coefficients.
            percentile: sets the thresholds of "paper" and "de-bonet" as in section 6.3.1. If [-a, a] holds
                this percentage of a level's coefficients, its threshold is (2a)^2.
            fps: the frame rate, or a sound's sample rate.
        """
        check_choice("method", method, METHODS)
        sources = on_device(tuple(as_signals(frames, kind)))
        plan = plan_of(sources, method, sources[0].shape[:-1])
        if method == "neighbours":
            patches.check_mixture(sources)
        if percentile is not None and (thresholds is not None or method == "neighbours"):
            raise InputError(
                'percentile sets the thresholds of `method="paper"`; give it alone, with that method'
            )
        if thresholds is None and method == "neighbours":
            thresholds = patches.TOLERANCE
        elif thresholds is None:
            if percentile is None:
                percentile = wavelets.PERCENTILES[sources[0].ndim - 1]
            else:
                percentile = check_positive("percentile", percentile, 100)
            _check_size(sources, method, plan)
            thresholds = wavelets.percentile_thresholds(sources, plan, percentile)
        if np.ndim(thresholds) == 0:
            thresholds = np.repeat(np.asarray(thresholds), plan.levels)
        if weights is None:
            shares = [1.0] * len(sources)
        else:
            shares = [check_positive("a weight", weight) for weight in np.ravel(weights).tolist()]
        if len(shares) != len(sources):
            raise InputError(f"there are {len(sources)} sources but {len(shares)} weights; give one for each")
        subject = (
            movies.subject_of(sources) if isinstance(plan, movies.Plan) and is_concrete(sources) else 1.0
        )
        priors = np.divide(shares, sum(shares))
        return cls(sources, priors, thresholds, method=method, fps=fps, subject=subject)  # type: ignore

    @property
    def kind(self) -> str:
        """The kind of signal: "sound", "image" or "video"."""
        return KINDS[self.sources[0].ndim - 1]

    @property
    def frame_shape(self) -> tuple[int, ...]:
        """(H, W, C) of the first source, or (C,) of a sound."""
        return self.sources[0].shape[-1 if self.kind == "sound" else -3 :]

    def __repr__(self) -> str:
        form = f"channels={self.frame_shape[0]}" if self.kind == "sound" else describe(self.frame_shape)
        return f"TreeTexture({self.kind}, {form}, sources={len(self.sources)}, levels={self.thresholds.size})"

    def _clipper(self) -> Callable[[Array], Array]:
        """A function that clips a draw to its range. A sound may exceed [-1, 1] as far as its sources do."""
        peaks = [abs(source).max() for source in self.sources] if self.kind == "sound" else []
        return partial(_clip, loudest=jnp.max(jnp.array([1.0, *peaks])))

    def _shape(self, length: int | None, size: Size | None) -> Shape:
        """The shape of a draw, without its channels. What is not given is that of the first source."""
        return draw_shape(self.sources[0].shape[:-1], length, size)

    def _blocks(self, make_block: MakeBlock, shape: Shape, stray: float) -> tuple[Iterator[Array], Plan]:
        """Return an endless iterator over consecutive pieces of a new signal, and the signal's plan."""
        engine = engine_of(self.sources, self.method)
        stray = check_stray(stray)
        plan = plan_of(self.sources, self.method, shape, self.subject)
        _check_size(self.sources, self.method, plan)
        prepared, histories = engine.prepare(self.sources, self.weights, plan)

        def pieces(histories: Histories) -> Iterator[Array]:
            tail = None
            for number in itertools.count():
                block, histories = make_block(self, prepared, plan, stray, np.int32(number), histories)
                piece, tail = _joined(block, tail, engine.join, plan, shape[1:])
                yield piece

        return pieces(histories), plan

    def program(
        self,
        num_frames: int | None = None,
        obs: Frames | None = None,
        *,
        size: Size | None = None,
        stray: float = 1,
    ) -> Array:
        """The generative model in NumPyro, with its output at the site "sound", "image" or "video".

        The site "choices_l" holds which of its candidates each node of level l takes. Later blocks of
        a long sound or movie, and later sources of a mixture, put "block1/" or "source1/" before that.
        `obs` is an observed output, and the other arguments are those of `sample`.
        """
        shape = self._shape(num_frames, size)

        def merge(site: Site) -> Array:
            def make_block(
                model: TreeTexture,
                prepared: Prepared,
                plan: Plan,
                stray: float,
                number: BlockNumber,
                histories: Histories,
            ) -> tuple[Array, Histories]:
                def chooser(source: int) -> Choose:
                    scope = (f"block{number}/" if number else "") + (f"source{source}/" if source else "")
                    return lambda level, law: site(f"{scope}choices_{level}", law)

                return _block(chooser, model, prepared, plan, stray, number, histories)

            return self._clipper()(first_frames(self._blocks(make_block, shape, stray)[0], shape[0]))

        # This runs the merge, and makes a NumPyro site of each call of `site`.
        signal = with_sites(merge)
        rank = len(shape) + 1
        if self.kind == "video":
            return video_site(signal, jnp.asarray(NOISE_FLOOR), obs)
        given: Any = obs
        if obs is not None:
            unbatched = is_concrete(obs) and np.ndim(obs) <= rank
            given = as_floats(as_signal(obs, self.kind, "obs") if unbatched else obs)
            # It may have the batch axes of a plate, or not. The dict drops the second shape if it repeats.
            check_shape("obs", given, *dict.fromkeys([signal.shape[-rank:], signal.shape]))
        # The output is a function of the choices. The noise of rounding is added to give it a density.
        noise = math.sqrt(SOUND_NOISE if self.kind == "sound" else NOISE_FLOOR)
        return numpyro.sample(self.kind, dist.Normal(signal, noise).to_event(rank), obs=given)

    def sample(
        self,
        key: PRNGKeyArray,
        num_frames: int | None = None,
        *,
        size: Size | None = None,
        loop: bool = False,
        stray: float = 1,
    ) -> Array:
        """A new sound, or an image or frames in [0, 1]. By default it has the source's shape.

        Args:
            num_frames: the length of a movie, or of a sound in samples.
            size: the (width, height) of an image or a movie.
            loop: join the end to the start.
            stray: how far the draw may depart from its source. It multiplies all thresholds. At 0, a single
                source is reproduced, except by the method "de-bonet".
        """
        check_key(key)
        shape = self._shape(num_frames, size)
        length = shape[0]
        check_memory(
            f"a draw of shape {shape}",
            SAMPLE_BYTES * math.prod(shape) * self.frame_shape[-1],
            "ask for a shorter one or a lower `size`, or stream it",
        )
        if loop and self.kind == "image":
            raise InputError("an image has no time, so it cannot loop")
        pieces, plan = self._blocks(partial(_drawn_block, key), shape, stray)
        if not loop:
            return first_frames(map(self._clipper(), pieces), length)
        # Draw a little more than is asked for, and join that surplus to the start.
        fade = min(plan.overlap * (MOVIE_LOOP_OVERLAPS if isinstance(plan, movies.Plan) else 1), length)
        drawn = first_frames(pieces, length + fade)
        start = engine_of(self.sources, self.method).join(drawn[length:], drawn[:fade], plan)
        return self._clipper()(drawn[:length].at[:fade].set(start))

    def stream(
        self,
        key: PRNGKeyArray,
        *,
        size: Size | None = None,
        chunk_size: int | None = None,
        period: int | None = None,
        stray: float = 1,
    ) -> Iterator[Array]:
        """An endless sound or movie in constant memory. With `period`, a loop of that length repeats."""
        check_key(key)
        if self.kind == "image":
            raise InputError("an image has no time, so it cannot stream; use sample(key, size=...)")
        shape = self._shape(None, size)
        if self.kind == "sound" and chunk_size is None:
            chunk_size = SOUND_CHUNK
        chunk = chunk_length(math.prod(shape[1:]) * self.frame_shape[-1], chunk_size)
        if period is not None:
            loop = self.sample(key, check_count("period", period), size=size, loop=True, stray=stray)
            return map(jnp.asarray, round_and_round(loop, chunk))
        return in_chunks(
            map(self._clipper(), self._blocks(partial(_drawn_block, key), shape, stray)[0]), chunk
        )


def engine_of(sources: Sequence[SignalForm], method: str) -> Engine:
    """The module that merges these sources, of which only the shapes count."""
    if method != "neighbours":
        return cast(Engine, wavelets)
    large = all(source.ndim == 4 and min(source.shape[1:3]) >= movies.SMALLEST_SIDE for source in sources)
    return cast(Engine, movies if large else patches)


def plan_of(sources: Sequence[SignalForm], method: str, shape: Shape, subject: float = 1.0) -> Plan:
    """The engine's plan for a draw of `shape`.

    The length of a sound or a movie is left out of the plan, so that a new length compiles nothing.
    """
    engine = engine_of(sources, method)
    if len(shape) != 2:  # not an image
        shape = (1, *shape[1:])
    if engine is movies:
        return movies.plan(sources, shape, subject)
    if engine is patches:
        return patches.plan(sources, method, shape)
    return wavelets.plan(sources, method, shape)


def _block(
    chooser: Chooser,
    model: TreeTexture,
    prepared: Prepared,
    plan: Plan,
    stray: float,
    number: BlockNumber,
    histories: Histories,
) -> tuple[Array, Histories]:
    """Make one block with the choices of `chooser`.

    `stray` scales the thresholds. Below 1, it also leaves a share 1 - stray of the roots in their own
    positions. If every threshold is 0, all roots stay.
    """
    thresholds = stray * model.thresholds
    fidelity = jnp.where(thresholds.max() > 0, jnp.clip(1 - stray, 0, 1), 1.0)
    engine = engine_of(model.sources, model.method)
    return engine.block(chooser, prepared, plan, thresholds, fidelity, number, histories)


@partial(jax.jit, static_argnums=3)
def _drawn_block(
    key: PRNGKeyArray,
    model: TreeTexture,
    prepared: Prepared,
    plan: Plan,
    stray: float,
    number: BlockNumber,
    histories: Histories,
) -> tuple[Array, Histories]:
    """Make one block with random choices. Each block and each source has a key of its own."""
    keys = jax.random.split(jax.random.fold_in(key, number), len(model.sources))
    return _block(lambda source: by_key(keys[source]), model, prepared, plan, stray, number, histories)


@partial(jax.jit, static_argnums=(2, 3, 4))
def _joined(
    block: Array, tail: Array | None, join: Callable[[Array, Array, Plan], Array], plan: Plan, crop: Shape
) -> tuple[Array, Array]:
    """Join the previous block's tail to this block. Return the finished part, and this block's own tail.

    The block is first cut to the shape `crop` along its axes after the first.
    """
    block = block[(slice(None), *map(slice, crop))]
    end = len(block) - plan.overlap
    finished = block[:end]
    if tail is not None:
        finished = finished.at[: plan.overlap].set(join(tail, block[: plan.overlap], plan))
    return finished, block[end:]


@jax.jit
def _clip(signal: Array, loudest: ArrayLike) -> Array:
    """Clip a sound to [-loudest, loudest], and an image or a movie to [0, 1]."""
    return signal.clip(-loudest, loudest) if signal.ndim == 2 else signal.clip(0, 1)  # type: ignore[operator]


def _check_size(sources: Sequence[SignalForm], method: str, plan: Plan) -> None:
    """Refuse a merge that would not fit in memory."""
    needed = sum(engine_of(sources, method).peak_bytes(source, plan) for source in sources)
    check_memory("merging these trees", needed, "read less with `resize` or `max_frames`, or lower `size`")


def _check_parameters(model: TreeTexture) -> None:
    """Check that the fields agree with each other, and that any untraced values are in range."""
    check_choice("method", model.method, METHODS)
    check_shape("weights", model.weights, (len(model.sources),))
    if model.method == "de-bonet" and len(model.sources) > 1:
        raise InputError('De Bonet\'s method takes one source; to mix, use the default or `method="paper"`')
    check_positive("subject", model.subject, 1)
    plan = plan_of(model.sources, model.method, model.sources[0].shape[:-1])
    count = plan.levels
    if model.thresholds.shape != (count,):
        raise InputError(f"these trees choose at {count} levels; give one threshold, or {count}")
    if is_concrete(model.weights, model.thresholds):
        weights, thresholds = np.asarray(model.weights), np.asarray(model.thresholds)
        if weights.min() <= 0 or abs(weights.sum() - 1) > 1e-4 or thresholds.min() < 0:
            raise InputError("the weights must be above 0 and sum to 1, and no threshold can be below 0")
