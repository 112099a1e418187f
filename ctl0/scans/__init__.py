"""Files and counts in, line integrals and a geometry out."""
