"""The experiments of the SmartTime paper."""
