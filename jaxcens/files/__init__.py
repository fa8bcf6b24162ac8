"""The reader: from a text file or a workbook to a ``LifeTest``."""
