"""Measures that compare a synthesis with its source."""
