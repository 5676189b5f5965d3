kind: random
probability: 0.1  # of each directed link
decay: null  # a length over which links weaken by a factor of e
