"""Choose weights and other settings by how well they predict held-out views."""
