"""Ways to improve a basis by products with `G = A Aᴴ`, behind the interface in `base.py`."""
