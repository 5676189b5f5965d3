"""The explicit finite-volume schemes, `paper` and `fifth`.

Appendix C of Abo, Carrillo and Layton is in three files: MUSCL face values in `reconstruction`,
upwind fluxes and the CFL condition in `fluxes`, and Runge–Kutta steps in `integrators`. What only
makes it fast or differentiable is in `transport` and `safeguards`.
"""
