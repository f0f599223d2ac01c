"""Which error a field's warnings excuse."""

import re

from dnaspde import AccuracyWarning

# Warnings that name what is wrong and by how much, each with the error that its number states.
NUMBER = r"(\d[\d.]*(?:e[-+]\d+)?)"
EXCUSES = {
    rf'^"[\w-]+" misses tol.* its covariance is off by {NUMBER} ': float,
    rf'^"[\w-]+" misses tol.* its variance is {NUMBER} times': lambda ratio: abs(float(ratio) - 1),
    rf'^"dna" (?:is|cannot cancel .*: it is) off by {NUMBER} ': float,
    rf"^The covariance is off by {NUMBER} .* larger extension": float,
    rf'^"vecchia" is not sure .* probed error is {NUMBER}\. ': float,
    rf"size limit.* Expect an error of (?:up to )?{NUMBER}[.;]": float,
}
STATED_SHARE = 0.5  # of the true error, that a quick look at the set-up must find


def stated_error(caught):
    found = [0.0]
    for each in caught:
        for pattern, size in EXCUSES.items():
            if each.category is AccuracyWarning and (
                match := re.search(pattern, str(each.message))
            ):
                found.append(size(match[1]))
    return max(found)


def allowed_error(tol, caught):
    return max(tol, stated_error(caught) / STATED_SHARE)
