"""The untrusted end: jobs, limits and servers. It meets whatever a caller sends."""
