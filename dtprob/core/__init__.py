"""What every layer shares: errors, checks on arguments, the memory limit, and the conventions for arrays."""
