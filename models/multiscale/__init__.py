"""The multiscale dynamic texture, which is the same everywhere and so has any size."""
