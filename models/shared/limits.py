"""Bounds that every family observes, on the noise and on memory."""

# The variance of rounding to 8 bits. No pixel is modelled as cleaner than that.
NOISE_FLOOR = 1 / 255**2 / 12
# An eigendecomposition or a Lyapunov solve holds about this many float64 copies of its matrix.
WORKSPACE = 6
SMALLER = "read less of the clip with `resize` or `max_frames`, or lower `state_dim`"
