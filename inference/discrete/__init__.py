"""Discrete variables: Markov chains in time, and Potts fields on a grid."""
