"""The protocol of the outsourcing paper: its keys and its seven steps."""
