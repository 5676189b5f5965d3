"""Drift and diffusion as fluxes between grid cells, in the forms that the methods share."""
