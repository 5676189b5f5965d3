"""Runs at many values of one or two settings, batched on the device."""
