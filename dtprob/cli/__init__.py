"""The command line. JAX is imported only once a command has work for it."""
