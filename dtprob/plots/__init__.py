"""Figures. They need the extra `plot`, and use no window or global matplotlib state."""
