"""The full SVD and Hermitian eigendecomposition, checked, and with finite derivatives."""
