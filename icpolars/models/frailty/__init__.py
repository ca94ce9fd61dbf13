"""Shared frailty, for any proportional hazards model. Each has a `frailty.py` that brings its baseline."""
