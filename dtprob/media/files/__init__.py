"""Places to read from and write to: paths, pipes and notebooks."""
