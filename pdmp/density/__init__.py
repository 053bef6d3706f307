"""All that the samplers know of a target. Nothing here imports torch or a front end.

`base` is the interface that a front end implements, and `rows` extends it for subsampling. `oracle` hands a
density to an engine. `bind_checks` and `explain` serve every front end.
"""
