"""From lines of cells to detections. `detect.py` takes the steps, a few lines at a time.

1. `lines` checks and mends them, as `fit` would.
2. `survey` measures each line's correlation, tails and clutter edges.
3. `study` adds its `beams`, the sides of its edges, its trend and the test of its `peaks`.
4. `windows` chooses the training rows of each cell to suit.
5. `testing` runs the detector on those windows, and again without the targets in their training.
6. `result` says what was done, and `targets` lists each echo once.
"""
