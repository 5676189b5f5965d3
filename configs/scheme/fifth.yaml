# The quickest way to a given accuracy. The scheme as a whole is second order.
reconstruction: fifth
diffusion: log  # or central
integrator: ssprk43
cap_fluxes: true
