"""Checked descriptions of what a user asks for. Nothing here traces a ray or solves an equation.

| Subject | Files |
|---|---|
| a problem and its waves | `problem`, `source`, `gridded_wave`, `attenuation` |
| its boundaries | `boundaries`, `materials` |
| its speed | `media`, `profile`, `casts`, `random_field` |
| how methods read tabulated data | `lookups`, `smoothing` |
| its uncertain inputs y | `distributions`, `scipy_distributions`, `inputs` |
| what is asked of it | `job`, `windows`, `wavelets`, `failures` |
| measured travel times | `picks` |
| checks of users' arguments | `functions`, `tables` |

A user's function may read a global variable that later changes. So a description that holds
functions has a `_current` method, which traces them and returns a *snapshot*: the same description,
with each function fixed as what it computes at that moment.
"""
