"""The parts from which the models render pictures and sounds. Most are in JAX, and some in NumPy."""
