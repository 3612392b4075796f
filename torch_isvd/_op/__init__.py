"""The stages as a PyTorch operation: checks, registration and derivatives."""
