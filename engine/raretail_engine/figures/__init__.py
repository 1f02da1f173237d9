"""The one set of figures, for the client, the command line and the service."""
