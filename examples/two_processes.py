"""Fit models to a clip that is divided between two processes, with `jax.distributed`.

Run without arguments, the script starts two copies of itself on this machine, each as
`two_processes.py --rank RANK ADDRESS`. On a cluster, call `run_worker` once on each host instead.

It prints three numbers from the distributed fits, and then the same three from fits on one device, which
should agree: a dynamic texture's log likelihood, the standard deviation of a sample from it, and the share
of the pixels in the first layer of a layered texture.
"""

import socket
import subprocess
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import dtprob

NUM_PROCESSES = 2


def fit_and_summarise(frames: np.ndarray | jax.Array) -> np.ndarray:
    """Fit both models, and return the three numbers. The calls are the same for a whole or a sharded clip."""
    texture = dtprob.DynamicTexture.fit(frames, state_dim=3, method="em", max_iterations=3, linear=True)
    layered = dtprob.LayeredTexture.fit(frames, layers=2, state_dim=2, max_iterations=2, linear=True)
    sample = texture.sample(jax.random.key(0), 8)
    return np.array([texture.log_prob(frames), sample.std(), layered.probabilities[..., 0].mean()])


def run_worker(address: str, rank: int) -> None:
    """Do the part of process number `rank`. Process 0 coordinates at `address`, "host:port", and prints."""
    jax.distributed.initialize(address, NUM_PROCESSES, rank, coordinator_bind_address=address)
    clip = dtprob.render_scene("collage", 30, size=(24, 16)).frames

    # A clip is (frames, rows, columns, channels), and each process holds one band of rows of every frame.
    # With a real clip, each would read only its own band, by `read_video(path, crop=...)`.
    by_rows = NamedSharding(Mesh(jax.devices(), "rows"), PartitionSpec(None, "rows"))
    own_band = np.split(clip, NUM_PROCESSES, axis=1)[rank]
    distributed = fit_and_summarise(jax.make_array_from_process_local_data(by_rows, own_band))

    if rank == 0:
        on_one_device = fit_and_summarise(clip)
        print("log likelihood, a draw's spread, and the first layer's share")
        print(f"two processes: {distributed}\none device:    {on_one_device}")
        np.testing.assert_allclose(distributed, on_one_device, rtol=1e-3)


def launch_workers() -> None:
    """Start both workers on this machine, and pass on the output and any failure of process 0."""
    with socket.create_server(("127.0.0.1", 0)) as server:  # port 0 asks the system for a free port
        address = f"127.0.0.1:{server.getsockname()[1]}"
    commands = [[sys.executable, __file__, "--rank", str(rank), address] for rank in range(NUM_PROCESSES)]
    with subprocess.Popen(commands[1], stdout=subprocess.DEVNULL) as second:
        first = subprocess.run(commands[0], stdout=subprocess.PIPE, text=True)
        if first.returncode:
            second.kill()  # or it would go on waiting for the first
    print(first.stdout, end="")
    first.check_returncode()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--rank"]:
        run_worker(address=sys.argv[3], rank=int(sys.argv[2]))
    else:
        launch_workers()
