"""Bounds that every family observes, on the noise and on memory."""

# The variance of rounding to 8 bits. No pixel is modelled as cleaner than that.
NOISE_FLOOR = 1 / 255**2 / 12
# An eigendecomposition or a Lyapunov solve holds about this many float64 copies of its matrix.
WORKSPACE = 6
# The remedy that an error suggests when a fit needs too much memory.
SMALLER = "read less of the clip with `resize` or `max_frames`, or lower `state_dim`"
# A few hundred frames of this many pixels stay in the processor's cache. One width for every
# frame size also means one compilation.
BLOCK_PIXELS = 2048
# The blocks of a long clip are narrower, so that each has about this many pixels over all its frames.
BLOCK_VOLUME = 2**22
# Beyond this many frames, only the leading principal components are found, in time linear in the frames.
LONG_CLIP = 2048
# The number of leading components that are found for a long clip, if the caller asks for no other number.
LEADING = 512
# The limit on states x lags. The work on the dynamics is cubic in that, and takes seconds at this size.
MOST_HISTORY = 2048
