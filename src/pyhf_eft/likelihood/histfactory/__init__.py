"""The HistFactory likelihood, in compiled code.

``from_pyhf`` builds it from a pyhf model, and ``binned`` is the class that the fits use. ``tables``
turns the model's spec into the sparse ``arrays``, from which ``yields`` computes the rates and
``deviance`` computes −ln L. The modules ``combine_*`` and ``bin_errors`` add Combine's modifiers,
and ``fallback`` evaluates any other modifier through pyhf.
"""
