"""The structured singular value μ of a response M, from w to z.

    1/μ(M) = the least ‖Δ‖ with the given blocks for which I − MΔ is singular

An upper bound comes from scalings D and G that commute with Δ (Doyle; Fan, Tits and Doyle):

    μ(M) < β    if    MᴴDM + i(GM − MᴴGᴴ) ≺ β²D

`scalings.py` finds them at one frequency, `interval.py` proves that they hold between two, and
`upper.py` covers all frequencies that way. `lower.py` finds a Δ, and `cost.py` is the term.
"""
