"""Values that follow differential equations between the firings of a path."""
