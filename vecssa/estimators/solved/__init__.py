"""Statistics read from the solved master equation, each with a bound on its error."""
