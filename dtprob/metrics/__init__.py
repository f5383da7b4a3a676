"""Figures that compare a synthesis with its source."""
