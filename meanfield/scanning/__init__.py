"""Runs over a grid of one or two settings, batched on the device."""
