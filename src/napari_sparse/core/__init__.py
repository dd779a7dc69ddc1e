"""What every layer shares: settings, datasets, input checks, threads."""
