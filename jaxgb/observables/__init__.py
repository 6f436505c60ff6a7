"""The functions that turn a problem into a function of y, or into its value at one y.

Each checks its arguments and describes the work as a `Job`. Most then pass that job and a method to
an `Observable`, which has the method make a plan: the job with every array size fixed.

| Job | Modules |
|---|---|
| the public functions | `qoi`, `field`, `loss`, `receivers`, `arrivals`, `arrival_times`, `rays` |
| plan, evaluate, and plan again | `observable`, `evaluation` |
| choose or suggest a method | `defaults`, `advice` |
| differentiate Q in its window and its time | `placement` |
| trace the paths of arrivals on demand | `ray_paths` |
| record what a store was made for | `identity`, `fingerprints` |
"""
