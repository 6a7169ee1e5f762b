-- t("traps").filter(c("s") > "Z").select("id")
SELECT "id" FROM traps WHERE ("s" COLLATE "C") > 'Z'

-- t("traps").filter(c("s") <= "a").select("id")
SELECT "id" FROM traps WHERE ("s" COLLATE "C") <= 'a'

-- t("traps").filter(c("ci") == "key").select("id")
SELECT "id" FROM traps WHERE ("ci" = 'key' AND ("ci" COLLATE "C") = 'key')

-- t("traps").filter(c("ci") != "key").select("id")
SELECT "id" FROM traps WHERE NOT (("ci" COLLATE "C") = 'key')

-- t("traps").filter(c("ci").startswith("K")).select("id")
SELECT "id" FROM traps WHERE ("ci" COLLATE "C") LIKE 'K%'

-- t("traps").filter(c("c") == "ab").select("id")
SELECT "id" FROM traps WHERE "c" = 'ab   '

-- t("traps").filter(c("c") == "ab   ").select("id")
SELECT "id" FROM traps WHERE "c" = 'ab   '

-- t("traps").filter(c("c").endswith(" ")).select("id")
SELECT "id" FROM traps WHERE "c" LIKE '% '

-- t("traps").filter(c("m") > "ok").select("id")
SELECT "id" FROM traps WHERE (CAST("m" AS text) COLLATE "C") > 'ok'

-- t("traps").filter(c("m") == "not a label").select("id")
SELECT "id" FROM traps WHERE (CAST("m" AS text) COLLATE "C") = 'not a label'

-- t("traps").filter(c("m").like("h%")).select("id")
SELECT "id" FROM traps WHERE (CAST("m" AS text) COLLATE "C") LIKE 'h%'

-- t("traps").filter(c("u") == "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11").select("id")
SELECT "id" FROM traps WHERE "u" = 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'

-- t("traps").filter(c("u").startswith("a0")).select("id")
SELECT "id" FROM traps WHERE (CAST("u" AS text) COLLATE "C") LIKE 'a0%'

-- t("traps").filter(c("s").contains("%_")).select("id")
SELECT "id" FROM traps WHERE "s" LIKE E'%\\%\\_%'

-- t("traps").filter(c("s").contains("\\")).select("id")
SELECT "id" FROM traps WHERE "s" LIKE E'%\\\\%'

-- t("traps").filter(c("s") == "é'; --").select("id")
SELECT "id" FROM traps WHERE "s" = 'é''; --'

-- t("traps").filter(c("s") == "a\0").select("id")
SELECT "id" FROM traps WHERE pg_catalog.convert_to("s", 'UTF8') = bytea E'\\x6100'

-- t("traps").filter(c("s").rlike(r"^\d+\b")).select("id")
SELECT "id", "s" FROM traps

-- t("traps").filter(F.upper("s") == "B").select("id")
SELECT "id" FROM traps WHERE (pg_catalog.upper("s") = 'B' AND CASE WHEN pg_catalog.upper("s" COLLATE "C") = 'B' AND (pg_catalog.upper("s" COLLATE "C") COLLATE "C") = 'B' THEN TRUE ELSE FALSE END)

-- t("traps").filter(c("f") > 1e300).select("id")
SELECT "id" FROM traps WHERE "f" > float8 '1e300'

-- t("traps").filter(c("f") == 0.0).select("id")
SELECT "id" FROM traps WHERE ("f" = float8 '0.0' OR "f" = float8 '-0.0')

-- t("traps").filter(c("f") < 0.0).select("id")
SELECT "id" FROM traps WHERE "f" < float8 '0.0'

-- t("traps").filter(c("f") * 10 < 0).select("id")
SELECT "id", "f" FROM traps

-- t("traps").filter(c("r") > 0.1).select("id")
SELECT "id" FROM traps WHERE CAST("r" AS float8) > float8 '0.1'

-- t("traps").filter("r = 16777217").select("id")
SELECT "id" FROM traps WHERE CAST("r" AS float8) = float8 '16777217.0'

-- t("traps").filter(c("i") / 2 == 3.5).select("id")
SELECT "id" FROM traps WHERE (CAST("i" AS float8) / float8 '2.0') = float8 '3.5'

-- t("traps").filter(c("i") > 2.5).select("id")
SELECT "id" FROM traps WHERE CAST("i" AS float8) > float8 '2.5'

-- t("traps").filter(c("i") < 3000000000).select("id")
SELECT "id" FROM traps WHERE "i" < 3000000000

-- t("traps").filter(c("i") == "7").select("id")
SELECT "id" FROM traps WHERE "i" = 7

-- legacy() ;; t("traps").filter(c("i") + 1 < 0).select("id")
SELECT "id", "i" FROM traps

-- legacy() ;; t("traps").filter((c("id") / c("i")).isNull()).select("id")
SELECT "id" FROM traps WHERE (CAST("id" AS float8) / NULLIF(CAST("i" AS float8), 0)) IS NULL

-- t("traps").filter(c("id") / c("i") > 0).select("id")
SELECT "id", "i" FROM traps

-- t("traps").filter(F.round("r") == -3).select("id")
SELECT "id", "r" FROM traps

-- t("traps").filter(c("n") == D("0.123456789012345679")).select("id")
SELECT "id" FROM traps WHERE ("n" > (0.123456789012345679 - 0.000000000000000001) AND "n" < (0.123456789012345679 + 0.000000000000000001) AND pg_catalog.round("n", 18) = 0.123456789012345679)

-- t("traps").filter(~c("i").isin(7, None)).select("id")
SELECT "id" FROM traps WHERE NOT ("i" = 7) AND CAST(NULL AS bool)

-- t("traps").filter(c("i").isin([])).select("id")

-- t("orders").filter(c("id").isin(list(range(0, 3000, 3)))).count()
SELECT CAST(pg_catalog.count(*) AS int8) FROM orders AS t1 WHERE t1."id" IN (..., 2997)

-- t("traps").filter(~c("i").eqNullSafe(7)).select("id")
SELECT "id" FROM traps WHERE (NOT ("i" = 7) OR "i" IS NULL)

-- t("traps").filter(F.substring("s", -3, 3) == "off").select("id")
SELECT "id", "s" FROM traps

-- t("traps").filter(c("ts") < "1970-01-01").select("id")
SELECT "id" FROM traps WHERE "ts" < timestamp '1970-01-01 00:00:00'

-- t("traps").filter(c("ts") >= dt.date(2024, 6, 1)).select("id")
SELECT "id" FROM traps WHERE "ts" >= timestamp '2024-06-01 00:00:00'

-- zone("Asia/Tokyo") ;; t("traps").filter(F.to_date("tz") == "2024-06-02").select("id")
SELECT "id" FROM traps WHERE ("tz" >= timestamptz '2024-06-01 15:00:00+00' AND "tz" < timestamptz '2024-06-02 15:00:00+00')

-- zone("America/New_York") ;; t("traps").filter(c("tz") < "2024-06-01 20:00:00").select("id")
SELECT "id" FROM traps WHERE "tz" < timestamptz '2024-06-02 00:00:00+00'

-- zone("America/New_York") ;; t("traps").select("id", c("tz").cast("string"), F.hour("tz"))
SELECT "id", "tz" FROM traps

-- t("traps").filter(F.second("ts") == 59).select("id")
SELECT "id" FROM traps WHERE CAST(pg_catalog.trunc(pg_catalog.extract('second', CASE WHEN "ts" = '-infinity' THEN timestamp '0001-01-03 00:00:00' WHEN "ts" = 'infinity' THEN timestamp '9999-12-31 23:59:59.999' ELSE "ts" END)) AS int4) = 59

-- t("users").filter(c("profile") == '{"plan":"free"}').select("id")
SELECT "id" FROM users WHERE (CAST("profile" AS text) COLLATE "C") = '{"plan":"free"}'

-- t("users").filter(c("profile").contains("pro")).select("id")
SELECT "id" FROM users WHERE (CAST("profile" AS text) COLLATE "C") LIKE '%pro%'

-- t("users").filter(~F.array_contains("tags", "b")).select("id")
SELECT "id", "tags" FROM users

-- t("traps").select("s").orderBy("s").limit(4)
SELECT t1."s" FROM traps AS t1 ORDER BY t1."s" COLLATE "C" NULLS FIRST LIMIT 4

-- t("traps").select("s").orderBy(c("s").desc()).limit(3)
SELECT t1."s" FROM traps AS t1 ORDER BY t1."s" COLLATE "C" DESC NULLS LAST LIMIT 3

-- t("traps").select("i").orderBy(c("i").desc_nulls_first()).limit(2)
SELECT t1."i" FROM traps AS t1 ORDER BY t1."i" DESC LIMIT 2

-- t("traps").select("m").orderBy(c("m").desc()).limit(3)
SELECT t1."m" FROM traps AS t1 ORDER BY CAST(t1."m" AS text) COLLATE "C" DESC NULLS LAST LIMIT 3

-- t("traps").select("f").orderBy(c("f").desc()).limit(3)
SELECT t1."f" FROM traps AS t1 ORDER BY t1."f" DESC NULLS LAST LIMIT 3

-- t("orders", partitionColumn="id", lowerBound=1, upperBound=1001, numPartitions=4).select("id").orderBy(c("id").desc()).offset(2).limit(3)
SELECT t1."id" FROM orders AS t1 ORDER BY t1."id" DESC LIMIT 3 OFFSET 2

-- t("orders").orderBy("id").limit(10).filter("qty > 5").select("id")
SELECT t1."id", t1."qty" FROM orders AS t1 ORDER BY t1."id" LIMIT 10

-- t("orders").limit(10).count()
SELECT CAST(pg_catalog.count(*) AS int8) FROM (SELECT FROM orders AS t1 LIMIT 10) AS t2

-- t("traps").groupBy("ci").count()
SELECT CAST(t1."ci" COLLATE "C" AS text), CAST(pg_catalog.count(*) AS int8) FROM traps AS t1 GROUP BY t1."ci" COLLATE "C"

-- t("traps").groupBy("f").count()
SELECT CAST(t1."f" + float4 '0.0' AS float8), CAST(pg_catalog.count(*) AS int8) FROM traps AS t1 GROUP BY t1."f" + float4 '0.0'

-- t("traps").agg(F.countDistinct("ci"), F.countDistinct("m", "i"), F.count("s"))
SELECT "s", "ci", "m", "i" FROM traps

-- t("traps").agg(F.sum("b"))
SELECT CAST(pg_catalog.sum(t1."b") AS numeric) FROM traps AS t1

-- t("traps").agg(F.sum("n"), F.avg("n"))
SELECT CAST(pg_catalog.sum(pg_catalog.round(t1."n", 18)) AS numeric), CAST(pg_catalog.count(t1."n") AS int8) FROM traps AS t1

-- t("users").agg(F.max("active"), F.min("joined"), F.countDistinct("profile"))
SELECT CAST(pg_catalog.bool_or(t1."active") AS bool), CAST(pg_catalog.min(CASE WHEN t1."joined" = '-infinity' THEN date '0001-01-03' WHEN t1."joined" = 'infinity' THEN date '9999-12-31' ELSE t1."joined" END) AS date), CAST(pg_catalog.count(DISTINCT CAST(t1."profile" AS text) COLLATE "C") AS int8) FROM users AS t1

-- t("empty").groupBy("note").count()
SELECT t1."note", CAST(pg_catalog.count(*) AS int8) FROM empty AS t1 GROUP BY t1."note"

-- t("orders").groupBy("status").agg(F.sum("amount"), F.avg("amount"), F.avg("qty"), F.sum("qty"), F.min("placed"))
SELECT t1."status", CAST(pg_catalog.sum(t1."amount") AS numeric), CAST(pg_catalog.count(t1."amount") AS int8), CAST(pg_catalog.sum(CAST(t1."qty" AS float8)) / pg_catalog.count(CAST(t1."qty" AS float8)) AS float8), CAST(pg_catalog.sum(CAST(t1."qty" AS int8)) AS int8), CAST(pg_catalog.min(CASE WHEN t1."placed" = '-infinity' THEN timestamp '0001-01-03 00:00:00' WHEN t1."placed" = 'infinity' THEN timestamp '9999-12-31 23:59:59.999' ELSE t1."placed" END) AS timestamp) FROM orders AS t1 GROUP BY t1."status"

-- t("orders").groupBy("qty").agg(F.stddev("amount"), F.var_pop("id"), F.corr("id", "amount"))
SELECT CAST(t1."amount" AS float8), CAST(t1."id" AS float8), t1."qty" FROM orders AS t1

-- spark.read.jdbc(url, "users", predicates=["id < 4", "id > 2"], properties=login).agg(F.count("*"), F.sum("id"))
SELECT "id" FROM users WHERE (id < 4)
SELECT "id" FROM users WHERE (id > 2)

-- t("orders").groupBy(F.month("day"), F.year("placed")).agg(F.sum(c("amount") * c("qty")))
SELECT CAST(pg_catalog.extract('month', CASE WHEN t1."day" = '-infinity' THEN date '0001-01-03' WHEN t1."day" = 'infinity' THEN date '9999-12-31' ELSE t1."day" END) AS int4), CAST(CAST(pg_catalog.extract('year', CAST(CASE WHEN t1."placed" = '-infinity' THEN timestamp '0001-01-03 00:00:00' WHEN t1."placed" = 'infinity' THEN timestamp '9999-12-31 23:59:59.999' ELSE t1."placed" END AS date)) AS int4) + CAST(CAST(CASE WHEN t1."placed" = '-infinity' THEN timestamp '0001-01-03 00:00:00' WHEN t1."placed" = 'infinity' THEN timestamp '9999-12-31 23:59:59.999' ELSE t1."placed" END AS date) < '0001-01-01' AS int4) AS int4), CAST(pg_catalog.sum(t1."amount" * t1."qty") AS numeric) FROM orders AS t1 GROUP BY CAST(pg_catalog.extract('month', CASE WHEN t1."day" = '-infinity' THEN date '0001-01-03' WHEN t1."day" = 'infinity' THEN date '9999-12-31' ELSE t1."day" END) AS int4), CAST(pg_catalog.extract('year', CAST(CASE WHEN t1."placed" = '-infinity' THEN timestamp '0001-01-03 00:00:00' WHEN t1."placed" = 'infinity' THEN timestamp '9999-12-31 23:59:59.999' ELSE t1."placed" END AS date)) AS int4) + CAST(CAST(CASE WHEN t1."placed" = '-infinity' THEN timestamp '0001-01-03 00:00:00' WHEN t1."placed" = 'infinity' THEN timestamp '9999-12-31 23:59:59.999' ELSE t1."placed" END AS date) < '0001-01-01' AS int4)

-- t("orders").groupBy("user_id").agg(F.sum(F.when(c("status") == "paid", c("amount"))).alias("s")).filter("s > 6000")
SELECT t1."user_id", CAST(pg_catalog.sum(CASE WHEN t1."status" = 'paid' THEN t1."amount" ELSE NULL END) AS numeric) FROM orders AS t1 GROUP BY t1."user_id" HAVING pg_catalog.sum(CASE WHEN t1."status" = 'paid' THEN t1."amount" ELSE NULL END) > 6000

-- t("orders").select("status", "qty").distinct().count()
SELECT CAST(pg_catalog.count(*) AS int8) FROM (SELECT FROM orders AS t1 GROUP BY t1."status", t1."qty") AS t2

-- t("users").join(t("orders"), c("age") == c("user_id") * 25).groupBy("name").count()
SELECT "name", "age" FROM users
SELECT "user_id" FROM orders

-- u, o = t("users"), t("orders") ;; u.join(o, (u.id == o.user_id) & (o.amount > 470), "left").groupBy("name").agg(F.count(o.id), F.sum("amount"))
SELECT t1."name", CAST(pg_catalog.count(t2."id") AS int8), CAST(pg_catalog.sum(t2."amount") AS numeric) FROM users AS t1 LEFT JOIN orders AS t2 ON t1."id" = t2."user_id" AND t2."amount" > 470 GROUP BY t1."name"

-- u, o = t("users"), t("orders") ;; u.join(o, u.id == o.user_id, "full").filter(u.age.isNull()).count()
SELECT CAST(pg_catalog.count(*) AS int8) FROM users AS t1 FULL JOIN orders AS t2 ON t1."id" = t2."user_id" WHERE t1."age" IS NULL

-- a, b = t("traps"), t("traps") ;; a.join(b, a.s == b.ci).select(a.id, b.id)
SELECT t1."id", t2."id" FROM traps AS t1 JOIN traps AS t2 ON (t1."s" COLLATE "C") = (t2."ci" COLLATE "C")

-- a, b = t("traps"), t("traps") ;; a.join(b, a.ci == b.ci).count()
SELECT CAST(pg_catalog.count(*) AS int8) FROM traps AS t1 JOIN traps AS t2 ON (t1."ci" COLLATE "C") = (t2."ci" COLLATE "C")

-- a, b = t("traps"), t("traps") ;; a.join(b, a.s < b.s, "full").count()
SELECT "s" FROM traps
SELECT "s" FROM traps

-- t("orders").join(spark.createDataFrame([(1, "x"), (5, "y")], "id long, tag string"), "id").select("id", "tag", "amount")
SELECT "id", "amount" FROM orders
