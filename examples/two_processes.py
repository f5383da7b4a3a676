"""One fit across two processes on this machine. On a cluster, start `work` once on each host instead."""

import socket
import subprocess
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import dtprob


def report(frames: object) -> np.ndarray:
    texture = dtprob.DynamicTexture.fit(frames, state_dim=3, method="em", max_iterations=3, linear=True)
    layers = dtprob.LayeredTexture.fit(frames, layers=2, state_dim=2, max_iterations=2, linear=True)
    draw = texture.sample(jax.random.key(0), 8)
    return np.array([texture.log_prob(frames), draw.std(), layers.probabilities[..., 0].mean()])


def work(address: str, rank: int) -> None:
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    clip = dtprob.render_scene("collage", 30, size=(24, 16)).frames
    rows = NamedSharding(Mesh(jax.devices(), "rows"), PartitionSpec(None, "rows"))
    # Each process loads only its own band of rows: `read_video(path, crop=...)` for a real clip.
    together = report(jax.make_array_from_process_local_data(rows, np.split(clip, 2, axis=1)[rank]))
    if rank == 0:
        alone = report(clip)
        print("log likelihood, a draw's spread, and the first layer's share")
        print(f"two processes: {together}\none device:    {alone}")
        np.testing.assert_allclose(together, alone, rtol=1e-3)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--rank"]:
        work(sys.argv[3], int(sys.argv[2]))
    else:
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"127.0.0.1:{free.getsockname()[1]}"
        commands = [[sys.executable, __file__, "--rank", str(rank), address] for rank in range(2)]
        with subprocess.Popen(commands[1], stdout=subprocess.DEVNULL) as second:
            first = subprocess.run(commands[0], stdout=subprocess.PIPE, text=True)
            if first.returncode:
                second.kill()
        print(first.stdout, end="")
        first.check_returncode()
