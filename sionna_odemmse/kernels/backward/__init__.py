"""The way back through the kernel, from the gradient of a result to those of the inputs.

A backward launch runs the loop of `stages.program` again, and so keeps nothing of the forward one.
In place of writing a vector's result, it reads that result's gradient and pulls it back:

    output.py     from the LLRs or logits to x_hat and no_eff
    a detector    from those to b, G, σ², ‖y‖² and its weights, which `gradient.Gradient` holds
    inputs.py     through the normal equations and the whitening to y, H and the noise

`joined.py` joins the three. A detector's file has the name of its forward one, and defines:

    reserve(job, settings, arena, one)                       takes its memory, `own`
    pull_vector(job, settings, state, own, channel, prior, out, up)
    pull_channel(job, settings, state, own, channel, up)     after a channel's last vector

A linear detector has one routine in place of the last two, and `linear.py` supplies the rest:

    pull_filter(job, settings, state, own, channel, work, up, found)
                                                             goes from the filter to G and η

As in both frameworks, the gradient z̄ of a complex z is ∂L/∂Re z + i·∂L/∂Im z. A variable
named `up` or `*_up` holds a gradient.
"""
