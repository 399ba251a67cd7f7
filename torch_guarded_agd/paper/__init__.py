"""The algorithms of the 2017 paper, one to a file. docs/paper.md says which is where."""
