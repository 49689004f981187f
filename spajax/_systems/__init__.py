"""Linear systems: their algebra, norms, realizations and conversions.

    x⁺ = Ax + Bu        y = Cx + Du        G(z) = C(zI − A)⁻¹B + D

A `Plant` is such a system with its inputs split into (w, u) and its outputs into (z, y).
With dt = 0, x⁺ is the derivative and z is s. `bilinear.py` maps such a system to a discrete one.
"""
