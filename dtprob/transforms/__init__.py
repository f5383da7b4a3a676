"""Transforms of images, as pure JAX functions."""
