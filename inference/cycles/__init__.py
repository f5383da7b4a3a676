"""Nearly periodic paths: their period and phase, a closed spline along them, and their offsets from it.

A *path* has one point for each frame of a video, such as that frame's principal components.
"""
