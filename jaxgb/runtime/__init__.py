"""The machinery that runs computations. It contains no physics.

| Purpose | Modules |
|---|---|
| trace users' functions | `tracing`, `jaxprs`, `pytrees` |
| compile, run and differentiate a plan's stages | `engines`, `programs`, `jets`, `indexing` |
| evaluate a function at many points | `batches`, `batched`, `rounds`, `runner`, `store` |
| size the work for the hardware | `devices`, `memory`, `processes` |
| check arguments and report to the user | `checks`, `display`, `progress` |

A plan is a function of the inputs y with every array size fixed. Its stages are the parts that are
compiled separately, an engine runs them, and jets carry derivatives between them.
"""
