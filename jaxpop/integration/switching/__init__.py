"""Flows with switches and jumps.

During a step every switch is held on its side, so that the solver sees a smooth rule. `landing` ends a step at the
first switch, `crossing` takes the member over it, and `sliding` moves it along one that both sides push it into.
"""
