"""The forward pass. `pipeline.py` reads from top to bottom, and calls the rest."""
