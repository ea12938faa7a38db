"""Finding the parameters whose simulated moments come closest to the observed ones."""
