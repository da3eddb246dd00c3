"""What a release stored, and the means to write and open it on any machine."""
