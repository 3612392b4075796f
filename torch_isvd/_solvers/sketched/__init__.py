"""The solver that averages random sketches and refines the average."""
