kind: projecting
radius: 3.5  # a shell cell hears those that are closer than this
decay: null  # a length over which links weaken by a factor of e
