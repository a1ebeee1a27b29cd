"""What a state is, what may be asked about it, and the penalised objective."""
