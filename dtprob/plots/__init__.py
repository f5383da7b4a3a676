"""Figures. They need matplotlib, from `dtprob[plot]`, and use no window and none of its global state."""
