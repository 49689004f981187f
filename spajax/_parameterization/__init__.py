"""The closed loops that a design chooses from: the simple pole approximation (SPA).

Every stabilizing controller is a nominal one plus a stable Youla parameter Q, and its closed loop
is affine in Q (`youla.py`). SPA keeps the Q that have given poles:

    T = T₁₁ + T₁₂ Q T₂₁        Q = Σ φₖ(z)·Hₖ

The φₖ are an orthonormal basis for those poles, and the matrices Hₖ are the coefficients. `SPA`
(`spa.py`) is the Equinox module that the solver optimizes. Its leaf θ gives the coefficients
through a nullspace basis (`basis.py`), so every θ meets the constraints of system level synthesis.
"""
