"""Linear dynamical systems: their stationary laws, closed-form estimates, Kalman recursions and EM.

A hidden state x_t follows an autoregression, and the values y_t are a noisy linear function of it:

    x_t = A_1 x_{t-1} + ... + A_p x_{t-p} + drive_t + B v_t        v_t ~ N(0, I)
    y_t = mean + C' x_t + w_t                                      w_t ~ N(0, diag(r))

With one lag, no drive, no mean and a single r, this is the dynamic texture in equation 1 of Chan and
Vasconcelos, "Layered Dynamic Textures" (2005). Their C is the transpose of the one here, and their first
state is a constant, whereas here it is Gaussian. The *drive* is a known term, such as the effect of inputs.

A is the `transition`, B the `process_factor`, C the `loadings` and r the `noise_variance`. The *history*
h_t = (x_t, ..., x_{t-p+1}) stacks the last p states, newest first. All modules write a transpose as ', and
use these sizes:

    T        the number of steps, such as a clip's frames
    N        the number of values at each step, such as a frame's pixels times its channels
    n        the dimension of the state
    p        the number of lags
    d, pn    the dimension of the history, p n
    k        the dimension of the process noise v_t

In a shape, "#T" is an axis of length T, or of length 1 if all steps share the entry.
"""
