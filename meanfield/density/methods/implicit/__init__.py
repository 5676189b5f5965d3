"""Scharfetter–Gummel fluxes and modified Patankar steps, for stiff and diffusive problems."""
