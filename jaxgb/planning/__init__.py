"""Choose the sizes of a plan from its pilots.

A plan is a job (what is asked of a problem) as a function of the inputs y, with every array size
fixed. JAX needs every shape before y is known, yet the result must be right for every y. So the
sizes are found from the pilots: a few values of y that stand for the range of the inputs. The
lattice is the set of rays, or of points on rays, that each carry one Gaussian. Read in this order:

1. What the pilots measure.
   `tolerances`     the `tol` in force
   `safety_factor`  the margin on the sizes
   `pilots`         which values of y stand for the inputs' range
   `smoothing`      the medium that beams see, without detail that is too fine for the wave
   `survey`         where the data lies, and how fast it varies; `content` adds its wave vectors
   `pilot_rays`     a coarse fan of rays for each pilot
   `pilot_beams`    their Gaussians, and how large u usually is in each of the `regions`
2. How that becomes each size.
   `time_steps`     the rays' steps
   `spacing`        the lattice's step, from a bound on its aliasing, and which rays are traced
   `tiling`         the tiles, and how many beams each must hold
   `nodes`          the quadrature under a window, in space and in time
   `beam_sum`       those in turn, for a method that sums Gaussians
   `energy_sum`     the same for the limit ε → 0
   `front`          the widths of frozen beams from a wave front
   `packets/`       the lattice in phase space, which has a spacing of its own
   `sources/`       the lattice of a point source
   `eigenrays/`     the search for the rays from a source through each receiver
   `paths`          fans of rays for pictures
   `water`          where the boundaries are, and how many images they need

This is host code. What it sizes, and the checks of those sizes at every y, are in `pipeline/`.

Each margin is a constant at the top of the file that uses it. A size errs on the large side, and
its check on the lenient side, so that a y between the pilots passes. A failed check costs a new
plan. The bounds are estimates, not proofs. Where no affordable size meets `tol`, the check holds
the plan to what the pilots reached, with a warning if that is far off. The safety factor is 1 at
first, and grows if the plan fails at its own pilots.

`validity/` sizes nothing. It warns where rays and beams do not model the wave equation.
"""
