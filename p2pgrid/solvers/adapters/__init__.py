"""One module for each solver, which hands it a `Program` and reads its answer."""
