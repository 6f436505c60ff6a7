"""The machinery that runs computations. It contains no physics.

| Job | Modules |
|---|---|
| trace users' functions | `tracing`, `jaxprs`, `pytrees` |
| compile and run a plan's stages, with their derivatives | `engines`, `programs`, `jets` |
| evaluate a function at many points | `batches`, `batched`, `rounds`, `runner`, `store` |
| size the work for the hardware | `devices`, `memory`, `processes` |
| check arguments and report to the user | `checks`, `display`, `progress` |
"""
