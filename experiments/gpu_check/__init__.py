"""Compile every analysis for NVIDIA cards, on a machine that need not have one."""
