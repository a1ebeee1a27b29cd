"""What answers the queries."""
