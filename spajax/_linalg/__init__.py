"""Matrix equations and factorizations that batch, and that have implicit derivatives.

    X = AXB + Q  (Stein)        X = AᵀXA + Q − (AᵀXB + S)(R + BᵀXB)⁻¹(AᵀXB + S)ᵀ  (Riccati)

They are solved by doubling, and never through a Schur form, which a GPU does not have.
"""
