"""The terms of the Lagrangian, their derivatives and their assembly."""
