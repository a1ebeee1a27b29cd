"""The engine for elements that report a standard error."""
