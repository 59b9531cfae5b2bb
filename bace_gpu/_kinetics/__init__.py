"""The Markov models of microstates and macrostates, their error bars, and the tests of the lag."""
