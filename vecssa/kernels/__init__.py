"""Array machinery: a block of paths is an array with species first and paths (lanes) last."""
