"""The dynamic texture: a linear dynamical system whose output is a video.

`model` holds the parameters and the distribution that they define, and `texture` adds fitting and
conditioning to make the public class. The fits are in `closed_form`, `em` and `bayes`.

The modules share these symbols: T frames of N = H x W x C values (height, width, channels), n states, p lags,
k sources of process noise, m inputs, and the pixel noise variance r. A "value" is one channel of one pixel,
and a "history" is the last p states, stacked.
"""
