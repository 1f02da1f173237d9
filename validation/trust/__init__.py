"""The trust suite: small problems composed at random, with answers from a solver that shares no code with raretail."""
