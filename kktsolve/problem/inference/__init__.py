"""What an inverse problem adds: measurements, and priors."""
