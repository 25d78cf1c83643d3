"""One runnable script for each question, and the `mfparticles` command that gathers them.

Public here are the commands, their options and the keys of their summaries, `cli.main`, and each study's `plot`.
"""
