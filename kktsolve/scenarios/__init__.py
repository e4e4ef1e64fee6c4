"""One control for many scenarios: a model that is made of one model for each."""
