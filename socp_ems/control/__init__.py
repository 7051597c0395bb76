"""Policies, their forecasts, and the real-time safety filter."""
