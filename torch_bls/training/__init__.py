"""From a stream of rows to fitted layers and weights, with any solver."""
