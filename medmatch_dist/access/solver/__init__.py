"""The equilibrium of one market that is rationed by waiting."""
