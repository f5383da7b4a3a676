"""Whole jobs, such as extending a clip: each reads, fits, draws and writes. The commands only call them."""
