"""Multiscale autoregression on quadtrees of pixels (Doretto, Jones and Soatto, 2004)."""
