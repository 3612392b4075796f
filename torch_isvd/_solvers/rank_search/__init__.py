"""Choosing the rank from the singular values while they are being found.

A direct solver reduces G once, takes values until the rule is settled, and then finds just the
vectors that it keeps. Lanczos goes on with the same basis, whatever rank its Ritz values call for.
The matrices that then fail go through the ordinary pipeline at the chosen rank.
"""
