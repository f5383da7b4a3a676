"""Mixtures of dynamic textures (Chan and Vasconcelos, 2008), and what is found and parted with them.

Of `dtprob.distributions` and `dtprob.inference`, this family uses the public names alone.
"""
