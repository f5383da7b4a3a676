"""Mixtures of dynamic textures (Chan and Vasconcelos, 2008), for scoring and segmenting motion.

Each small space-time patch of a clip is drawn from one of K linear dynamical systems, the components. The
modules share these symbols: S patches, each a series of L steps of N values, and n states in each component.

From `dtprob.distributions` and `dtprob.inference`, these modules import only public names, so they also serve
as an example of how to build a model from those.
"""
