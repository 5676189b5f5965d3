"""Checks that users can run on their own model: against particles, and against finer meshes."""
