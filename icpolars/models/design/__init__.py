"""From a frame and a formula to checked rows and a design matrix."""
