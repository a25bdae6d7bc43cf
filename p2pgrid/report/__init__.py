"""Results in words: summaries for terminals and notebooks, and the HTML report."""
