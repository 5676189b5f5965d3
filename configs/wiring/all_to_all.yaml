kind: all_to_all
decay: null  # a length over which links weaken by a factor of e
