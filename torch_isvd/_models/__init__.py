"""The model tools, built on the decomposition, which imports nothing from here."""
