"""The output formats, and the safe way to put a file in its place."""
