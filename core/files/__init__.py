"""What every reader of users' files needs: text, checked settings and Python classes."""
