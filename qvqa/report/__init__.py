"""What a person sees of a run or a scan: progress, tables and pictures."""
