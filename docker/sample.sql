-- The demo's data. Every value follows from the row's number, so each run prints the same rows.
CREATE TABLE customers (id int PRIMARY KEY, name text NOT NULL, city text);
INSERT INTO customers
SELECT i, 'Customer ' || i, (ARRAY['Lisbon', 'Oslo', 'Kyoto', 'Nairobi', 'Quito'])[i % 5 + 1]
FROM generate_series(1, 1000) i;

CREATE TABLE orders (
  id bigint PRIMARY KEY,
  customer_id int NOT NULL,
  status text NOT NULL,
  amount numeric(10, 2) NOT NULL,
  placed date NOT NULL,
  note text
);
INSERT INTO orders
SELECT i, i * 31 % 1000 + 1, (ARRAY['new', 'paid', 'shipped'])[i % 3 + 1], i * 7919 % 50021 / 100.0,
  date '2025-01-01' + (i % 365)::int, CASE WHEN i % 10 = 0 THEN 'gift' END
FROM generate_series(1::bigint, 200000) i;

ANALYZE;
