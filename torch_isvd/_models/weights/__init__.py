"""Finding a model's weights, choosing among them, and replacing them."""
