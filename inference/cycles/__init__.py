"""Paths that go round and round: their period, their phase, and a closed spline along them."""
