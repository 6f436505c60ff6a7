"""The methods that a user chooses from, one to a file.

Each is a frozen dataclass of options whose `plan` hands the job to a planner in `planning/` or
`direct/`. `base` has the interface. `first_rays`, `identified_paths` and `paths` are internal: they
let `travel_times`, `arrival_times` and `trace_rays` get their plans in the same way.
"""
