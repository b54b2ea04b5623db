"""One file for each detector of the kernel. A `Job` names the file.

A file declares its `SETTINGS`, which the layer fills, and has three routines that `program` calls:

    reserve(job, settings, arena, one)                  takes its memory, and returns its state
    prepare(job, settings, state, channel, prior, out)  does the work for a channel
    detect(job, settings, state, channel, prior, out)   does the work for a received vector

Together, the last two must fill `out`. A linear detector has `find_filter` in place of those two,
and `linear.detector` or `circuit.detector` supplies the rest.
"""
