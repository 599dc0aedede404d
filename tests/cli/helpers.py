import io

import pandas as pd


def frame(output, **options):
    return pd.read_csv(io.StringIO(output.out), **options)
