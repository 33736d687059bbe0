"""The apps that ship with the controller."""
