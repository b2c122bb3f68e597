"""The trusted end: connecting, retrying and calling. It meets whatever a worker replies."""
