"""Tests of cremasim."""
