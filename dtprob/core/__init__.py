"""What all modules share: errors, checks on arguments, the memory limit, and the conventions for arrays."""
