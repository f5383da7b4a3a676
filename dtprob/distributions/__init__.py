"""NumPyro distributions to build models with. docs/parts.md describes them."""

from dtprob.distributions.linear import LinearDynamicalSystem
from dtprob.distributions.markov_chain import MarkovChain
from dtprob.distributions.potts import Potts
from dtprob.distributions.state_path import StatePath

__all__ = ["LinearDynamicalSystem", "MarkovChain", "Potts", "StatePath"]
