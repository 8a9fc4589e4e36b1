"""Links, BER sweeps, their statistics, and closed-form curves."""
