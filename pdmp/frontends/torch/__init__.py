"""Models that are torch functions.

`binding` is the way in. It lays the `parameters` out, builds a `model`, traces it once in `find_walls`, and
looks for `faults`.
"""
