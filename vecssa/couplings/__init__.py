"""One way of sharing noise between two paths per file."""
