"""A job from the days of SQLContext: lines of text become a table.

Usage: sparkgres submit sql_context.py JDBC_URL VISITS_FILE

Each line of the file is like `/home,3`.
"""

import sys

from pyspark import SparkConf, SparkContext
from pyspark.sql import Row, SQLContext

sc = SparkContext(conf=SparkConf().setAppName("Visits").setMaster("local"))
sqlContext = SQLContext(sc)

lines = sc.textFile(sys.argv[2]).filter(lambda line: line and not line.startswith("#"))
visits = lines.map(lambda line: line.split(",")).map(lambda it: Row(page=it[0], views=int(it[1])))
sqlContext.createDataFrame(visits).registerTempTable("visits")

totals = sqlContext.sql("SELECT page, sum(views) AS views FROM visits GROUP BY page")
totals.write.jdbc(sys.argv[1], "page_views", mode="overwrite")
print(sorted(totals.rdd.map(lambda row: row.page).collect()))
sc.stop()
