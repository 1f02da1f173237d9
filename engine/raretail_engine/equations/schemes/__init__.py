"""How differential equations become steps. `stepping.py` has the table of schemes."""
