"""Numerics of Markov chains that know nothing of queues.

Every array here has the *lanes* on its last axis, written B: each lane is one independent problem.
"""
