"""Choosing layers, hooking them, and turning their outputs into rows. Nothing here is public."""
