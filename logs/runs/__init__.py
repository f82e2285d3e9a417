"""Many runs at once, each filtered from the model's prior.

finding    which runs the files hold, and the model and settings that they share
batches    what one worker does with some of them
together   a short cut there, for short runs that are in order
engine     all the batches in order, as though they were one log
report     each run's own figures
"""
