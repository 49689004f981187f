"""Linear systems in discrete time: their algebra, norms, realizations and conversions.

    x⁺ = Ax + Bu        y = Cx + Du        G(z) = C(zI − A)⁻¹B + D

A `Plant` is such a system with its inputs split into (w, u) and its outputs into (z, y).
"""
