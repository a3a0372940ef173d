"""One law for paths per file."""
