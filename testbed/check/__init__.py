"""Reading a record of events, and finding what would go wrong on hardware."""
