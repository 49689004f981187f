"""A lower bound on a mixed cost over all stabilizing controllers.

For a contraction F, von Neumann's inequality gives ‖T(F)‖ ≤ ‖T‖∞, where T(F) = Σ Tₖ ⊗ Fᵏ. So

    min over Q of  h2·‖T‖₂ + hinf·‖T(F)‖

is a relaxation of the design problem, and one of finite size. `several_terms.py` does the same for
costs and limits on separate channels.
"""
