"""Study files that repeat the papers' empirical designs, and one on synthetic quotes."""
