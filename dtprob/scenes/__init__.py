"""Built-in footage, shaded procedurally. No scene is a draw from a dtprob model."""
