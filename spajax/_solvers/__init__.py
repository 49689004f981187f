"""Minimizes a problem's cost over the SPA's coordinates θ, and over its poles.

For fixed poles the problem is convex. `objective.py` turns its terms into one smooth function,
`rounds.py` minimizes that until the gap to a lower bound closes, and `sensitivity.py` gives the
result its derivatives. The poles are learned by variable projection: a descent on

    J(poles) = min over θ of cost(θ, poles)

in which each evaluation is such a solve (`pole_search.py`). Both descents are `descent.py`.
"""
