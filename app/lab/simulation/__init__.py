"""`gmcp simulate`: scenarios, the policies that play them, and the report."""
