"""An online decision service that learns by G-MCP-Bandit."""
