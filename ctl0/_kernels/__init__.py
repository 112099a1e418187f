"""Compiled loops on plain arrays. Importing a module here imports Numba, so callers import late."""
