"""Other programs' files: Bellhop's environments and results, and first-arrival picks.

A Bellhop `.env` file is read in two steps. `env_file` parses its text into the plain values of
`contents`, and `environment` makes problems of those.

    fortran          Fortran's free format, in which all of Bellhop's input is written
    rows             the six numbers that describe the water at one depth, or a half-space
    absorption       the units of attenuation, and the absorption of sea water and sediments
    companions       the `.bty`, `.ati`, `.ssp`, `.sbp`, `.brc` and `.trc` files
    water_column     the speed and the attenuation in the water, as functions
    sides            the surface and the seabed, with their materials
    bellhop_output   the `.arr` and `.shd` files of results

`picks` reads picks, with `sgt` for pyGIMLi's format or `pick_table` for a delimited table. Both
take their lines and numbers from `text`.
"""
