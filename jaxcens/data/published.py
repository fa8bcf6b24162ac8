"""Published samples."""

from jaxcens.data.lifetest import LifeTest


def _numbers(text: str) -> list[float]:
    return [float(word) for word in text.split()]


def insulating_fluid() -> LifeTest:
    """Minutes to breakdown of an insulating fluid: 19 units, 8 failures.

    Data from Nelson (1982), progressively censored by Viveros and Balakrishnan (1994).
    """
    return LifeTest(_numbers("0.19 0.78 0.96 1.31 2.78 4.85 6.50 7.35"), [0, 0, 3, 0, 3, 0, 0, 5])


def ball_bearings() -> LifeTest:
    """Millions of revolutions to failure of 23 ball bearings, from Lieblein and Zelen (1956)."""
    times = """17.88 28.92 33.00 41.52 42.12 45.60 48.48 51.84 51.96 54.12 55.56 67.80 68.64 68.64
        68.88 84.12 93.12 98.64 105.12 105.84 127.92 128.04 173.40"""
    return LifeTest(_numbers(times))


def aarset_devices() -> LifeTest:
    """Failure times of 50 devices with a bathtub hazard, from Aarset (1987)."""
    times = """0.1 0.2 1 1 1 1 1 2 3 6 7 11 12 18 18 18 18 18 21 32 36 40 45 46 47 50 55 60 63 63
        67 67 67 67 72 75 79 82 82 83 84 84 84 85 85 85 85 85 86 86"""
    return LifeTest(_numbers(times))


def plasma_myeloma() -> LifeTest:
    """Months to death of 112 patients, counted at nine inspections, with withdrawals at each.

    Data from Carbone, Kellerhouse and Gehan (1967), as given in Teimouri's R package bccp.
    """
    visits = _numbers("0 5.5 10.5 15.5 20.5 25.5 30.5 40.5 50.5 60.5")
    removed, failed = [1, 1, 3, 0, 0, 1, 2, 3, 2], [18, 16, 18, 10, 11, 8, 13, 4, 1]
    return LifeTest(visits[1:], removed, failed, since=visits[:-1])


DATASETS = {
    x.__name__: x for x in (insulating_fluid, ball_bearings, aarset_devices, plasma_myeloma)
}
