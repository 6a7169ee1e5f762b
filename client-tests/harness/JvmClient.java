// Runs each argument after the first as SQL, through Spark's Connect client and then through its
// JDBC driver. For each it prints one line of fields with tabs between them.

import java.sql.Connection;
import java.sql.ResultSet;
import java.util.Properties;
import org.apache.spark.SparkThrowable;
import org.apache.spark.sql.connect.SparkSession;
import org.apache.spark.sql.connect.client.jdbc.SparkConnectDriver;

public class JvmClient {
  interface Action {
    Object run() throws Exception;
  }

  static void report(String client, Action action) {
    String outcome;
    try {
      outcome = "value\t\t" + action.run();
    } catch (Throwable error) {
      String condition = error instanceof SparkThrowable own ? own.getCondition() : "";
      outcome = error.getClass().getSimpleName() + "\t" + condition + "\t" + error.getMessage();
    }
    System.out.println(client + "\t" + outcome.replace('\n', ' '));
  }

  public static void main(String[] arguments) throws Exception {
    SparkSession spark = SparkSession.builder().remote(arguments[0]).create();
    Connection jdbc = new SparkConnectDriver().connect("jdbc:" + arguments[0], new Properties());
    for (int at = 1; at < arguments.length; at++) {
      String sql = arguments[at];
      report("connect", () -> spark.sql(sql).collectAsList().get(0).get(0));
      report("jdbc", () -> {
        ResultSet rows = jdbc.createStatement().executeQuery(sql);
        rows.next();
        return rows.getObject(1);
      });
    }
    report("keywords", () -> jdbc.getMetaData().getSQLKeywords());
    System.exit(0);
  }
}
