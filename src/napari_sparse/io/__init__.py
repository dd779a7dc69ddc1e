"""Files to and from datasets and recipes."""
