# @package grid
cells: null  # one count, or one per variable; null takes the scheme's choice
window: moving  # or fixed, which covers the model's domain
tail: null  # the mass that a moving window leaves out at each end; null suits the cells
min_width: 0.01  # the moving window's least width, as a fraction of the domain's
nodes: 8  # values that stand for the law of each diverse parameter
rule: auto  # gauss or even nodes; auto takes even ones for a Cauchy law, or if there are over 16
