"""Tests that need the emulated guest. tools/guest.sh runs them."""
