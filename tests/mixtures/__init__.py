"""Small studies that mix liftrom's features at random, each checked against an independent solution.

features.py is the table of features, and reference.py solves a study without liftrom, on the spaces of
spaces.py. `python -m mixtures 200` checks 200 studies, and `python -m mixtures 18 17` only number 17.
"""
