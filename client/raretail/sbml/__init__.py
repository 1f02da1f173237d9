"""SBML models as specs, for `raretail import`. It needs the extra `sbml`."""
