# Fifth-order face values, and longer steps than the paper's. The scheme as a whole is second order.
defaults:
  - /schema/explicit@_here_
  - _self_

reconstruction: fifth  # or centred, minmod, or constant (first order)
diffusion: log  # or central
integrator: ssprk43  # or ssprk33
cap_fluxes: true  # limits fluxes in the far tails, for longer steps
