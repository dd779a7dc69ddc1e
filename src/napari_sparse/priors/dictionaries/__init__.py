"""Synthesis priors: an image is a sparse combination of atoms (Dogan and Oktem, section 3.2)."""
