kind: autocrine
decay: null  # a length over which links weaken by a factor of e
