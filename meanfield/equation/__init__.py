"""A model with all that acts on it: its drift and diffusion at any time, for every solver."""
