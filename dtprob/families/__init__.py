"""The table of model families, and the files that models are saved in."""
