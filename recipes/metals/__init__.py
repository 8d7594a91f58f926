"""Trains, calibrates and scores the shipped model `metals`."""
