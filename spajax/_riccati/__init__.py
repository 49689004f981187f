"""The classical designs, which give SPA its nominal controllers, poles and global bounds.

The H2 optimum (LQG) comes from two Riccati equations, for the regulator and for the filter:

    X = AᵀXA + CᵀC − (AᵀXB + CᵀD)(DᵀD + BᵀXB)⁻¹(AᵀXB + CᵀD)ᵀ

With w as an opposing player, the same equations decide whether ‖T‖∞ < γ is possible
(`game.py`), and give the central controller for that γ (`central.py`).
`synthesis.py` is the entry point.
"""
