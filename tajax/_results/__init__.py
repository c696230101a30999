"""What a solve returns, and what happens when it fails."""
