"""Failures were only counted at inspections. What do they say, and when should the next study look?

The data are 112 patients with plasma myeloma, seen nine times in 60.5 months.
"""

import jax

import jaxcens as jc

jax.config.update("jax_enable_x64", True)

data = jc.datasets.plasma_myeloma()
fit = jc.fit(jc.Weibull, data)
print(fit)
print(jc.interval(fit, jc.Quantile(0.5), method="profile"))  # the median life
jc.plot.survival(fit).figure.savefig("inspections.png")

# The next study can afford four visits. Place them to learn most about the median.
median = jc.criteria.QuantileVariance(fit.distribution, 0.5)
even = jc.Inspections(100, [15, 30, 45, 60])
design = jc.optimal_plan(even, median, over="times", bounds={"times": (0, 60)})
print(design)
print(f"Evenly spaced visits are {design.efficiency(even):.0%} as efficient")
