"""What policies earn, estimated from logged decisions."""
