"""Starts, escapes and enumeration. It may be clever, since it claims nothing unproved."""
