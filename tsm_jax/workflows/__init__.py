"""Workflows: what a user calls, assembled from the layers below."""
