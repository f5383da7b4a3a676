"""Algorithms on arrays. Nothing here knows of models, files or the shape of a frame."""
