"""Options and models into a snapshot: all the work of the policy that depends on no request."""
