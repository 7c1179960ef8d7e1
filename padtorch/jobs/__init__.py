"""Long jobs: cut into blocks, shared among processes, and resumed after an interruption."""
