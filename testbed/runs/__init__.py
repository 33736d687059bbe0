"""The results of a run: the folder that keeps them, and the report that shows them."""
