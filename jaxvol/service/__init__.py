"""The HTTP service behind `jaxvol serve`."""
