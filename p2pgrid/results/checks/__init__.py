"""The checks on a result. They read its tables and the case, never the model or the solver."""
