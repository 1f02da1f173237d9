"""The kinds of model behind one seam, the catalogue, and plug-ins."""
