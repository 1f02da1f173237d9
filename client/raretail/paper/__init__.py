"""The experiments of Wouters and Bouchet (2016), as ordinary jobs."""
