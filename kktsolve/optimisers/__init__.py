"""The methods, and the nested iteration that starts them."""
