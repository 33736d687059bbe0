"""The data planes that an agent can stand in front of."""
