"""What is read off a traced graph. Each pass takes the graph, and gives a graph or a table.

`ranges` bounds each number over the whole space. `surfaces` picks the steps at which the potential can jump,
with the help of `kinks`, and `gradient` gives their normals. `factors` finds which coordinates interact, and
`enclosure` bounds a function along a stretch of the path.
"""
