"""The builder of admission.toml."""

import largefluid as lf


def link(voice, video, capacity):
    return lf.models.on_off_classes(
        sources=[voice, video],
        on_rate=[1.5, 0.5],
        off_rate=[2.8, 2.0],
        peak=[0.064, 1.5],
        capacity=capacity,
    )
