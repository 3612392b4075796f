"""What a result must achieve, when an iteration may stop, and the check of each result."""
