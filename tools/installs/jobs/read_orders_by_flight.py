"""The main job through Flight SQL, from the named database `shop`."""

import os

import pyarrow.compute as pc
from adbc_driver_flightsql import dbapi

header = {"adbc.flight.sql.authorization_header": f"Bearer {os.environ['TOKEN']}"}
with dbapi.connect(os.environ["REMOTE"], db_kwargs=header, autocommit=True) as connection:
    with connection.cursor() as cursor:
        cursor.execute("SELECT * FROM shop.public.orders WHERE status = 'paid' AND amount > 100")
        table = cursor.fetch_arrow_table()
print(f"{table.num_rows} rows, {pc.sum(table['amount'])} in all")
