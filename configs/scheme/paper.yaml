# Abo, Carrillo and Layton's Appendix C.
reconstruction: centred  # or minmod, or constant (first order)
diffusion: log  # or central
