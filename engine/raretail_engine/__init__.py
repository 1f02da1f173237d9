"""The mathematics of raretail. Internal: programs import `raretail`."""
