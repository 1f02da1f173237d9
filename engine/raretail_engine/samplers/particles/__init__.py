"""The one particle loop, with its selection rules, resamplers and genealogy."""
