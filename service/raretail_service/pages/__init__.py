"""Pages for people. They need no build step, and load nothing from elsewhere."""
