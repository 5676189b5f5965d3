"""The algorithms that every command shares: Newton, eigenvalues, continuation and errors.

They work on plain arrays and functions, and know nothing of models.
"""
