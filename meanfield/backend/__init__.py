"""All that exists only for XLA and JAX: compiled programs, devices, and forms that compile well.

No other package uses a private name of JAX. Nothing here knows of models or equations.
"""
