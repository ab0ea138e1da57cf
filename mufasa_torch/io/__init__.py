"""Text, numbers, workbooks and tables, as people save them.

These modules know nothing of campaigns or studies, and import neither torch nor pandas.
"""
