"""Layered dynamic textures (Chan and Vasconcelos 2005): each pixel follows one of several motions."""
