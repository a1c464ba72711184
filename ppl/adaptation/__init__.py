"""What the methods share in tuning: the mode search, the pilot, proposals, and the check for hidden mass."""
