"""`make demo` and `make cluster`."""
