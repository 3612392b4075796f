"""Model compression: select, calibrate, decompose, share out ranks, replace; save and load."""
