"""BioNetGen's `.net` files: the reaction networks that it generates from rules."""
