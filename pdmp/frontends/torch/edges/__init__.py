"""Exact logarithms at the edges of supports, where float64 rounds a value onto its bound.

A sigmoid is exactly 1 from z = 37 on, though log(1 - x) is then just -z. So a constrained parameter carries
its distance from each bound (`edge`), `rewrites` passes that on through torch's calls and uses it in
logarithms, and `exact` applies those to a user's function.
"""
