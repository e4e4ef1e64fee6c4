"""The domain as a control."""
