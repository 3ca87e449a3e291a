"""Simulations of what borrowing gains, and what it risks."""
