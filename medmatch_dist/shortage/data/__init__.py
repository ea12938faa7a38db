"""From the user's tables to a checked sample of markets, with any first stage for wages."""
