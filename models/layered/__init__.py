"""The layered dynamic textures of Chan and Vasconcelos (2005): each pixel follows one of several motions.

`texture` has the exact model and `approximate` the approximate one, and `base` is what they share. Both are
fitted by `fitting`, from the first labels of `start`, and `gibbs` has their samplers. The exact model also
uses `engine` and `closed_form`, and the approximate one `columns`.

In shapes, K is the number of layers and n the number of states in each. A clip has T frames of H x W pixels
with C channels, and a frame has N = H W C values.
"""
