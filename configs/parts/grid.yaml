# @package grid
cells: null  # one count, or one per variable; null takes the scheme's choice
window: moving  # or fixed, which covers the model's domain
tail: 5.0e-6  # about how much mass the moving window leaves out at each end
min_width: 0.01  # the moving window's least width, as a fraction of the domain's
