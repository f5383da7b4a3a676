"""Layered dynamic textures (Chan and Vasconcelos, 2005): the first labelling, and EM."""
