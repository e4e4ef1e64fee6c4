"""Time schemes, data that vary in time, and time stepping."""
