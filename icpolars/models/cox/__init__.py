"""The Cox and proportional odds models."""
