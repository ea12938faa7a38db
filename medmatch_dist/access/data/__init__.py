"""From the user's tables to checked markets of patient types and physicians."""
