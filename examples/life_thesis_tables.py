"""Disability cover with a waiting period of a year: Tables 1 to 3 of Møller's thesis (1994, ch. 3).

The printed figures came from the trapezoidal rule, and carry its error.
"""

import numpy as np

from jaxrisk import life

SICK = life.Makeham(a=4e-4, b=10**-5.46, c=10**0.06)
DIE = life.Makeham(a=5e-4, b=10**-4.12, c=10**0.038)
INTENSITIES = {
    ("active", "disabled"): SICK,
    ("disabled", "active"): SICK,
    ("active", "dead"): DIE,
    ("disabled", "dead"): DIE,
}
TIMES, DURATIONS = np.array([5.0, 10.0, 15.0]), np.array([0.25, 0.5, 0.75])
LABELS = ["premium"] + [
    f"t = {t:g}, {state}"
    for t, duration in zip(TIMES, DURATIONS, strict=True)
    for state in ("active", "just disabled", f"disabled for {duration:g}")
]
# By (sum insured, interest) and then by age at issue, in the order of the labels.
PRINTED = {
    (3000, 0.045): {
        40: [63.8, 183.9, 11325.2, 11564.3, 331.8, 9183.7, 9663.6, 401.4, 6608.9, 7330.6],
        50: [104.8, 217.4, 6605.0, 6841.8, 368.7, 3407.1, 3879.9],
    },
    (3000, 0.1): {
        40: [43.4, 127.2, 7494.4, 7723.0, 252.7, 6558.5, 7020.2, 333.7, 5155.7, 5854.7],
        50: [82.5, 177.8, 5152.5, 5378.9, 318.0, 2946.9, 3401.9],
    },
    (0, 0.1): {
        40: [21.6, 59.2, 7284.1, 7512.7, 109.8, 6311.4, 6773.2, 125.5, 4894.4, 5593.4],
        50: [38.7, 57.7, 4893.1, 5119.4, 89.9, 2736.8, 3191.9],
    },
}


def column(age, sum_insured, interest):
    basis = life.Basis(INTENSITIES, interest=life.Interest(annual=interest))
    policy = life.Policy(
        age=age,
        term=65 - age,
        state="active",
        benefits=[
            life.Annuity("disabled", 1000, waiting=1),
            life.Insurance(["active", "disabled"], "dead", sum_insured),
            life.ReserveRefund("active", ["disabled", "dead"]),
        ],
        premiums=[life.Annuity("active", 1, stop=60 - age)],
    )
    premium = life.premium(policy, basis)
    durations = np.stack([0 * DURATIONS, DURATIONS])
    new, old = np.array(life.reserve(policy, basis, TIMES, basis.states[:2], durations, premium))
    return [float(premium), *np.column_stack([new, old[:, 1]]).ravel()]


pairs = []
for number, ((sum_insured, interest), columns) in enumerate(PRINTED.items(), start=1):
    for age, printed in columns.items():
        print(f"\nTable {number}: sum insured {sum_insured}, interest {interest:.1%}, age {age}")
        print(f"{'':26}{'Exact':>11}{'Printed':>10}{'Off by':>9}")
        rows = zip(LABELS, column(age, sum_insured, interest), printed, strict=False)
        for label, exact, shown in rows:
            pairs.append((exact, shown))
            print(f"{label:26}{exact:11.3f}{shown:10.1f}{shown / exact - 1:9.2%}")

# The trapezoidal rule leaves each printed figure within 2 units of money, and within 2%.
assert all(abs(shown - exact) < min(2.0, 0.02 * shown) for exact, shown in pairs)
