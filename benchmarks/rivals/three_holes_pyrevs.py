"""The three-hole potential by pyREVS's AMS, with no database on disk. The score is the distance from the left well.

For each line of input it makes one run, and prints its seconds and its estimate.
"""
