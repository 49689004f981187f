"""Sets of stable poles pₖ, and the orthonormal basis of the functions that have them:

    φₖ(z) = √(1 − |pₖ|²)/(z − pₖ) · Π over i < k of (1 − p̄ᵢz)/(z − pᵢ)

`sections.py` has that basis in real form.
"""
