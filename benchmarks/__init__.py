"""Speed, memory and regret, each beside a peer in the same run."""
