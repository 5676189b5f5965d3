# The quickest way to a given accuracy. The scheme as a whole is second order.
reconstruction: fifth  # or centred, minmod, or constant (first order)
diffusion: log  # or central
integrator: ssprk43  # or ssprk33
cap_fluxes: true  # limits fluxes in the far tails, for longer steps
