"""The bootstrap particle filter, with its adapted, conditional and learning forms."""
