kind: custom
file: null  # an edge list, .npz or .mtx
first: null  # the number of an edge list's first cell, if it has no cell 0
normalise: true  # whether each cell's inputs are scaled to sum to 1
decay: null  # a length over which links weaken by a factor of e
layout: null  # links or matrix, for a small table that could be either
