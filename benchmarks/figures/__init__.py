"""Every figure of the manual that comes from the virtual clock. `make figures` writes them."""
