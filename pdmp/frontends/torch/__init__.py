"""Models that are torch functions.

`binding` is the way in. It lays the `parameters` out, builds a `model`, finds its `walls` in one trace, and
looks for `faults`.
"""
