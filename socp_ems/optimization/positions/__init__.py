"""Whole positions for tap changers and capacitor banks."""
