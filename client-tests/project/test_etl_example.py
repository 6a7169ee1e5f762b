"""The manual's example job runs as it is printed."""

import json
import subprocess
import sys

from harness import REPOSITORY


def test_the_job_replaces_its_report_and_upserts_its_records(server, pg, jdbc, tmp_path):
    pg.execute("""CREATE TABLE customers (id int, country text);
        CREATE TABLE products (id int, category text, price numeric(6, 2));
        INSERT INTO customers VALUES (1, 'NO'), (2, 'PT');
        INSERT INTO products VALUES (10, 'tea', 2.50), (11, 'tea', 4), (12, 'cups', 7.25)""")
    url = "{url}?user={user}&password={password}".format(**jdbc)

    def run(*sales):
        path, names = tmp_path / "sales.jsonl", ["customer", "product", "quantity", "day"]
        path.write_text(
            "\n".join(json.dumps(dict(zip(names, sale, strict=True))) for sale in sales)
        )
        script = REPOSITORY / "docs/examples/etl.py"
        subprocess.run([sys.executable, script, server.url, url, path], check=True)
        query = "SELECT t::text FROM {} t ORDER BY 1"
        return [
            [row for (row,) in pg.execute(query.format(table))]
            for table in ["latest_report", "daily_revenue"]
        ]

    assert run((1, 10, 2, "2024-05-01"), (1, 11, 1, "2024-05-01"), (2, 12, 1, "2024-05-01")) == [
        ["(NO,tea,9.00)", "(PT,cups,7.25)"],
        ["(1,2024-05-01,9.00)", "(2,2024-05-01,7.25)"],
    ]
    assert run((2, 12, 2, "2024-05-01"), (2, 10, 1, "2024-05-02")) == [
        ["(PT,cups,14.50)", "(PT,tea,2.50)"],
        ["(1,2024-05-01,9.00)", "(2,2024-05-01,14.50)", "(2,2024-05-02,2.50)"],
    ]
