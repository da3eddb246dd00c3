"""What the tests on real mounts share. rig.py is the place to start."""
