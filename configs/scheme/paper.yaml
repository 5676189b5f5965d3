# Abo, Carrillo and Layton's Appendix C.
defaults:
  - /schema/explicit@_here_
  - _self_

reconstruction: centred  # or fifth, minmod, or constant (first order)
diffusion: log  # or central
integrator: ssprk33  # or ssprk43
cap_fluxes: false  # true limits fluxes in the far tails, for longer steps
