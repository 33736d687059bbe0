"""What the agent and the controller share: rules, profiles and P4Runtime."""
