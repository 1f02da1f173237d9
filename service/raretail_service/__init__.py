"""The HTTP service and its pages. Internal: programs import `raretail`."""
