"""How models are learned: the loop, the stages of a job, and the algorithms."""
