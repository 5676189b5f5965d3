kind: core_shell
radius: 3.5  # a cell hears those that are closer than this
probability: 0.5  # that a shell cell has a projection from the core
projection: 0.5  # its share of that cell's input; null counts it as one ordinary input
decay: null  # a length over which links weaken by a factor of e
