"""The method: sketch, integrate, refine, extract. Start reading at `pipeline.py`."""
