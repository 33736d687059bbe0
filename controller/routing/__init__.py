"""The apps that ship with the controller, and what all routing shares."""
