"""The offline stage: eigenproblems, patch solves, correctors, and saving them."""
