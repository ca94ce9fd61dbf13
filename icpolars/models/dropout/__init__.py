"""What becomes of a hazard ratio if those who dropped out fared worse."""
