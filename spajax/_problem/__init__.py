"""What a design is to achieve: a plant, and a list of terms on its closed loop T.

    minimize  Σ factorᵢ·costᵢ(T)    subject to    limitⱼ(T) ≤ 0    and    T(exp(iωₖ)) = valueₖ

A `Term` (`term.py`) is what the user states. It reads its own channels of the closed loop, and
gives the solver a `ConvexFunction` of the coefficients (`functions.py`), an interpolation
constraint, or both. The solver knows terms only through those two.
"""
