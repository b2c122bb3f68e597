"""The client of an untrusted cloud. Every key and probe lives here."""
