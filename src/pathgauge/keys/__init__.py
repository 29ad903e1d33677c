"""Shared keys: their table and lifetimes, key files, and key derivation."""
