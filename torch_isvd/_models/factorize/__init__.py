"""From weights to factors: their spectra, their ranks, and the memory that this takes."""
