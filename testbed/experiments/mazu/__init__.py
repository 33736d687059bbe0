"""The experiments of the Mazu paper."""
