"""Rays in closed form, where the speed is linear between rows and both boundaries are level."""

import numpy as np


def follow_arcs(depths, speeds, source_depth, degrees, reach):
    """The depth, the time and the bounces on the surface and the bed, at the range `reach`.

    In a layer of the gradient g, the sine of the ray's angle falls by p·g for each unit of range.
    """
    depths, speeds = np.asarray(depths, np.longdouble), np.asarray(speeds, np.longdouble)
    gradients = np.diff(speeds) / np.diff(depths)
    gradients[gradients == 0] = 1e-9
    sine, r, z, time, bounces = (
        np.sin(np.radians(np.longdouble(degrees))),
        0,
        source_depth,
        0,
        [0, 0],
    )
    layer = np.searchsorted(depths, z, "right" if sine > 0 else "left") - 1
    p = np.sqrt(1 - sine**2) / (speeds[layer] + gradients[layer] * (z - depths[layer]))
    while True:
        g, c = gradients[layer], np.sqrt(1 - sine**2) / p
        for way in np.sign(sine) * np.array([1, -1]):
            row = layer + int(way > 0)
            change = g * (depths[row] - z)
            if (square := sine**2 - p**2 * change * (2 * c + change)) > 0:
                break
        end = way * np.sqrt(square)
        if is_last := r + (sine - end) / (p * g) >= reach:
            end = sine - p * g * (reach - r)
        time += np.arctanh((sine - end) / (1 - sine * end)) / g
        if is_last:
            z += (reach - r) * (sine + end) / (p * c + np.sqrt(1 - end**2))
            return float(z), float(time), *bounces
        r, z, sine = r + (sine - end) / (p * g), depths[row], end
        if row in (0, len(gradients)):
            bounces[int(row > 0)] += 1
            sine = -sine
        else:
            layer += int(way)
