"""Recall against exact search, and the gate that a job must pass before it exports."""
