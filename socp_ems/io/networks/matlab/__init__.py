"""MATLAB text and MAT files, read as data."""
