"""Running a model on sample inputs, to learn what an error in each weight costs."""
