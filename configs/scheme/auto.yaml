# The scheme that suits the model: the one that tolerance= would try first.
defaults:
  - /schema/auto@_here_
  - _self_

method: auto
reconstruction: null  # to set this, or any of the next three, is to choose fifth
diffusion: null
integrator: null
cap_fluxes: null
