"""The likelihood of a quantity that is the smaller of demand and supply."""
