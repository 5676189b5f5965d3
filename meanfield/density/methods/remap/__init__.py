"""`scheme=remap`: a split, flux-form semi-Lagrangian method, with no CFL condition.

`frame` predicts how the mean, the window and the fields move over a step. In that frame `sweep`
carries the masses along one axis at a time, `diffusion` spreads them, and `splitting` puts these in
Strang's order. `accuracy` says how long a step may be.
"""
