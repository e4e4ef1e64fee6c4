"""A model whose domain is a control."""
