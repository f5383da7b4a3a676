"""Frames that JAX has spread over devices. Each device keeps a band of rows of every frame.

Such an array is called *sharded*. The numerical code is the same for one device or many: the compiler turns
its sums over pixels into reductions across devices. This module only sees to it that arrays with a value for
each pixel are split in the same way as the frames, which are (T, H, W, C).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from dtprob.core.errors import InputError
from dtprob.core.frames import check_layout, check_range
from dtprob.core.tracing import is_sharded


def spec_along(mesh: Mesh | AbstractMesh, axis: int) -> PartitionSpec:
    """Return the partition that splits an array's `axis` over all devices of the mesh."""
    return PartitionSpec(*[None] * axis, mesh.axis_names)


def by_rows(frames: jax.Array, name: str = "the clip") -> jax.Array:
    """Check the shape, type and range of sharded frames, and return them split by rows over the devices.

    Frames that are split along another axis are moved once. `name` is what an error calls them.
    """
    shape = check_layout(frames.shape, frames.dtype, name)
    sharding = frames.sharding
    if not isinstance(sharding, NamedSharding):
        raise InputError(f"{name} is spread over devices without a mesh; give it a NamedSharding")
    if shape[1] % sharding.mesh.size:
        raise InputError(
            f"{name} has {shape[1]} rows for {sharding.mesh.size} devices; crop it to a multiple"
        )
    names = sharding.mesh.axis_names
    # With `Auto` axes the compiler chooses how each result is split, whatever kind of mesh the user made.
    mesh = Mesh(sharding.mesh.devices, names, (AxisType.Auto,) * len(names))
    clip = jax.device_put(frames, NamedSharding(mesh, spec_along(mesh, 1))).reshape(shape)
    if clip.dtype.kind == "f":
        check_range(float(jnp.nanmin(clip)), float(jnp.nanmax(clip)), name)
    return clip


def shard_like(reference: Any, array: Any, axis: int) -> jax.Array:
    """Return `array` in JAX. If `reference` is sharded, split it along `axis` over the same devices."""
    if not is_sharded(reference):
        return jnp.asarray(array)
    sharding = NamedSharding(reference.sharding.mesh, spec_along(reference.sharding.mesh, axis % array.ndim))
    if is_sharded(array):
        return jax.device_put(array, sharding)
    host = np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype))
    # Each device takes its own slice of the host array, which also works across several processes.
    return jax.make_array_from_callback(host.shape, sharding, host.__getitem__)


def to_host(tree: Any) -> Any:
    """Gather every leaf of `tree` into a whole NumPy array. With several processes, all must call this."""

    def fetch(array: Any) -> np.ndarray:
        remote = is_sharded(array) and not array.is_fully_addressable
        return process_allgather(array, tiled=True) if remote else np.asarray(array)

    return jax.tree.map(fetch, tree)
