kind: nearest
radius: 3.5  # a cell hears those that are closer than this
decay: null  # a length over which links weaken by a factor of e
