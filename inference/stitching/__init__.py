"""Which moments of a clip to join, and where in space and time to join them."""
