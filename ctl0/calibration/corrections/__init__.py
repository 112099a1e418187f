"""From what a detector recorded to clean line integrals."""
