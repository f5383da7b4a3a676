"""Bounds that every family of models observes, on the noise and on memory."""

# The variance of rounding to 8 bits, with white at 1: a uniform error of width h has the variance h^2 / 12.
# No pixel is modelled as cleaner than that.
NOISE_FLOOR = 1 / 255**2 / 12
# An eigendecomposition or a Lyapunov solve holds about this many float64 copies of its matrix.
WORKSPACE = 6
# The remedy that an error suggests when a fit needs too much memory.
SMALLER_CLIP_ADVICE = "read less of the clip with `resize` or `max_frames`, or lower `state_dim`"
# `pixels.map_pixels` goes through a clip in blocks of this many pixels, each with all its frames. A few
# hundred frames of them stay in the processor's cache. One block size for all frame sizes also means one
# compilation.
BLOCK_PIXELS = 2048
# A long clip gets fewer pixels in each block, so that pixels x frames stays within this.
BLOCK_VOLUME = 2**22
# Beyond this many frames, only the leading principal components are found, in time linear in the frames.
LONG_CLIP = 2048
# The number of leading components that are found for a long clip, if the caller asks for no other number.
LEADING = 512
# The limit on the size of an autoregression's history, which is its number of states times its number of
# lags. The work on the dynamics is cubic in that, and takes seconds at this size.
MOST_HISTORY = 2048
