"""What a fitted model cannot know about itself: the named terms of the posterior that answers rest on."""
