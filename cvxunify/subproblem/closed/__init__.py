"""Recognising closed forms."""
