"""From the text of equations to lists of instructions that give their values and derivatives.

parser.py reads the text into the terms of graph.py, derivatives.py adds more terms, and
assembly.py lists those that are needed as a Program. A model without equations imports none of
these four.
"""
