"""Linear dynamical systems: their stationary laws, closed-form estimates, Kalman recursions and EM."""
