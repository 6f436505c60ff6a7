"""Warnings and errors for problems that rays and beams do not model. Nothing here sets a size.

`beams`         the checks of a sum of beams from initial data, and of the beams' width
`sources`       the checks of the beams of a source
`cuts`          data that is cut off by its support, or whose phase has a kink
`reach`         data that comes near no window, so that Q is zero
`roughness`     a medium that varies on the scale of the wavelength, or of the beams
`kinks`         a speed that has a kink or a jump
`interference`  waves that go on interfering in the limit ε → 0
`derivatives`   a user's function that has a value but no finite derivative
`materials`     a half-space whose density or speed seems to be in the wrong unit
`precision`     coordinates that are too large for the floating-point type
"""
