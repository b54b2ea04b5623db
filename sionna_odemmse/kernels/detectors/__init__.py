"""One file for each detector of the kernel. A `Job` names the file.

A file declares its `SETTINGS`, which the layer fills, and three routines for `stages.program`:

    reserve(job, settings, arena, one)                  takes its memory, and returns its state
    prepare(job, settings, state, channel, prior, out)  does the work for a channel
    detect(job, settings, state, channel, prior, out)   does the work for a received vector

Together, the last two fill `iterations`, `status`, `x_hat` and `no_eff` of `out`. Unless the job
only equalizes, they also fill its `logits`, without the prior; `stages.output.find_logits` does
that for Gaussian noise. `ep.py` is a short example.

A linear detector has one routine in place of those two, as in `cholesky.py`. Then
`common.linear.detector` or `common.circuit.detector` supplies the rest.

    find_filter(job, settings, state, channel, work, scalars)
                                                        fills `work.filter`, and returns the
                                                        iterations and the status

A method's constants come as settings, like `solvers.ep.EP.constants`. The name of the cache covers
only this package and the files that `launching.compiler` lists, so a routine may import from no
other.
"""
