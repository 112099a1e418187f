"""From what a detector recorded to clean line integrals, and the rays that they were measured along."""
