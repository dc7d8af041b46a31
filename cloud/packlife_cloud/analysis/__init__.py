"""From samples to advice, as pure functions. docs/analysis.md explains the methods.

A day's samples give that day's evidence. The days' evidence, taken in order of date, builds up a
pack's memory, and the memory gives the assessment. No step depends on when the samples arrived,
and none grows with the length of the history.
"""
