"""Derivatives of expectations: by likelihood ratios on one set of paths, and by differences of coupled ones."""
