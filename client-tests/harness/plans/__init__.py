"""Seeded random plans, deep and wide, from every function and every relation."""
