"""The stages of a study. The first that has work to do plans the next round."""
