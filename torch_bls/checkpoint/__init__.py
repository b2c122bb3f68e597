"""A fitted model as plain tensors and JSON: in a state_dict, and in a file."""
