"""What is built directly on the op: principal components, error bars, and updates."""
