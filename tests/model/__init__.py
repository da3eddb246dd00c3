"""The model test. test_model.py is the place to start."""
