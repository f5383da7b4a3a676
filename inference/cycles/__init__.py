"""Nearly periodic paths: their period and phase, a closed spline along them, and their offsets from it."""
