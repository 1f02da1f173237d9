"""Models by name: the catalogue, and plug-ins."""
