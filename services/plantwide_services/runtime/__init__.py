"""What every service has in common: settings, logs, metrics, refusals, and what is known of a deployment."""
