"""The experiments of the ShadowSwitch paper."""
