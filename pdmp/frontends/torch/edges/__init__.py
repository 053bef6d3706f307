"""Exact logarithms at the edges of ranges, where float64 rounds a value onto its bound.

A sigmoid is exactly 1 from z = 37 on, though log(1 - x) is then just -z. So a constrained parameter carries
its distance from each bound (`edge`), as does the result of a link or a cdf (`tails`). `rewrites` passes that
on through torch's calls and uses it in logarithms, `clamps` sees through torch's clamp of probabilities, and
`exact` applies all these to a user's function.
"""
