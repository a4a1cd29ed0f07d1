"""The native solver: Newton steps on the cones, each solved by a dual active-set method from a warm start.

``newton`` is the outer loop, ``cones`` linearises, ``active_set`` solves the resulting QP on the factorisation that
``basis`` keeps. All of them work in place on one ``workspace``.
"""
