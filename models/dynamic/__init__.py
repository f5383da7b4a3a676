"""The dynamic texture: a linear dynamical system whose output is a video."""
