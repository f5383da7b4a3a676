"""The parameters of a multiscale texture, and the check that their shapes agree.

The *tree* is a Gaussian process on quadtrees, each of which covers one square *tile* of the frame. The *flow*
is a filter in time that sets the tree's pictures in motion. Together they are the Gaussian *core*, and a tone
curve maps its values to the source's. At each node, the tree has a state x = A x(parent) + B v, where v is
noise. A level calls A `descent`, and B `innovation_factor`.
"""

import itertools
from dataclasses import field

from jaxtyping import Array, Float

from dtprob.core.checks import check_size
from dtprob.core.errors import InputError
from dtprob.inference.multiscale.flow import Flow
from dtprob.inference.multiscale.process import Tree
from dtprob.inference.multiscale.quadtree import CASES, LEAF, QUADRANTS
from dtprob.models.shared.pytree import STATIC, check_core, check_shape, convert_fields_to_arrays, pytree
from dtprob.transforms.tone import KNOTS, ToneCurve

Size = tuple[int, int]
"""(width, height)."""


@pytree
class MultiscaleParameters:
    """The fields of `MultiscaleTexture`, on which its drawing and its posterior build."""

    mean: Float[Array, "C"]
    """The mean colour."""
    tree: Tree
    """The multiscale process, which sets how a frame looks."""
    flow: Flow | None = None
    """The filter in time. It takes the place of the levels' own `dynamics`, an autoregression of each v."""
    curve: ToneCurve | None = None
    """The tone curve, which gives the Gaussian field the source's histogram."""
    size: Size = field(default=(256, 256), kw_only=True, metadata=STATIC)
    """The (width, height) that is drawn by default: that of the source."""
    fps: float | None = field(default=None, kw_only=True, metadata=STATIC)
    method: str | None = field(default=None, kw_only=True, metadata=STATIC)
    """The method by which it was fitted: "flow", "paper" or "em". It is only a record."""
    is_core: bool = field(default=False, kw_only=True, metadata=STATIC)
    """Whether it is the core alone, from `linear()`. Its draws then include the pixels' noise, unclipped."""

    def __post_init__(self) -> None:
        convert_fields_to_arrays(self, "mean")
        object.__setattr__(self, "size", check_size(self.size))
        _check_parameters(self)

    @property
    def frame_shape(self) -> tuple[int, ...]:
        """The (H, W, C) of a frame of the default size."""
        return (*self.size[::-1], self.mean.shape[-1])

    @property
    def tile(self) -> int:
        """The side of a tile, in pixels."""
        return self.tree.tile

    @property
    def orders(self) -> list[tuple[int, ...]]:
        """The dimensions (n, k) of the state x and the noise v at each level, from the root down."""
        return [level.innovation_factor.shape[-2:] for level in self.tree.levels]


def _check_parameters(model: MultiscaleParameters) -> None:
    """Check that the shapes of the tree, the flow and the curve agree with each other and with the mean."""
    check_shape("mean", model.mean, (1,), (3,))
    tree, channels = model.tree, len(model.mean)
    if not isinstance(tree, Tree) or not tree.levels:
        raise InputError("tree must be a Tree with at least one level; take it from a fitted model")
    # A root's parent is the states of two sides of neighbouring tiles. The root has a set of matrices for
    # each direction in which its tile can lie from the middle, and a lower level has one for each quadrant.
    parent_dim = 2 * tree.sides.shape[1]
    for depth, level, cases in zip(itertools.count(), tree.levels, [CASES, *[QUADRANTS] * len(tree.levels)]):
        n, k = model.orders[depth]
        check_shape(f"level {depth}'s descent", level.descent, (len(cases), n, parent_dim))
        check_shape(f"level {depth}'s innovation_factor", level.innovation_factor, (len(cases), n, k))
        if (level.dynamics is None) != (tree.levels[0].dynamics is None) or (level.dynamics and model.flow):
            raise InputError("either every level has dynamics and there is no flow, or no level has")
        for matrix in level.dynamics or ():
            check_shape(f"level {depth}'s dynamics", matrix, (len(cases), k, k))
        parent_dim = n
    check_shape("tree.sides", tree.sides, (4, tree.sides.shape[1], model.orders[0][0]))
    check_shape("tree.loadings", tree.loadings, (parent_dim, LEAF, LEAF, channels))
    check_shape("tree.noise_variance", tree.noise_variance, (channels,))
    if model.flow is not None:
        check_shape("flow.colours", model.flow.colours, (channels, channels))
        # It needs lags 0 and 1 at least, and odd sides, which `| 1` rounds up to. The zeros let an array of
        # too few axes reach the check.
        lags, _, rows, columns = (*model.flow.covariance.shape, 0, 0, 0, 0)[:4]
        check_shape("flow.covariance", model.flow.covariance, (max(lags, 2), channels, rows | 1, columns | 1))
    if model.curve is not None:
        check_shape("curve.values", model.curve.values, (len(KNOTS), channels))
        check_shape("curve.spread", model.curve.spread, (channels,))
    check_core(model, "curve")  # a core must have no curve
