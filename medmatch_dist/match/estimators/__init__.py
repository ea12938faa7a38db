"""The ways to estimate the model. `base.py` says what each must offer."""
