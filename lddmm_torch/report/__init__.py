"""What a solve returns: results, findings, the diagnosis, and their files."""
