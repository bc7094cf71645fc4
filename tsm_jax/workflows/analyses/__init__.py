"""Analyses that go beyond one fit."""
