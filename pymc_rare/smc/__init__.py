"""Sequential Monte Carlo: splitting and its schedules, tempering, resample-move, branch scaling and islands."""
