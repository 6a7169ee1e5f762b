//! Whole statements: queries, and the commands on views, settings and the cache.

use std::collections::BTreeMap;

use pb::analyze_plan_request::explain::ExplainMode;
use pb::read::{DataSource, ReadType};
use pb::relation::RelType;
use sparkgres_proto::{self as pb, Relation};

use super::lexer::Kind;
use super::nodes::{boxed, named_table, read, relation};
use super::parser::Parser;
use crate::error::{Error, Result};
use crate::spark::switch::Switch;

/// Holds the options of a data source, which may be secret, and so has no `Debug`.
pub enum Statement {
    Query(Relation),
    /// Of a temporary view only.
    CreateView {
        name: Vec<String>,
        columns: Vec<String>,
        query: Relation,
        global: bool,
        replace: bool,
    },
    DropView {
        name: Vec<String>,
        if_exists: bool,
    },
    Set {
        key: Option<String>,
        value: Option<String>,
    },
    Reset(Option<String>),
    Describe(Relation),
    Explain {
        query: Relation,
        mode: ExplainMode,
    },
    ShowTables {
        views: bool,
        namespace: Vec<String>,
        pattern: Option<String>,
    },
    ShowCatalogs {
        pattern: Option<String>,
    },
    ShowDatabases {
        catalog: Vec<String>,
        pattern: Option<String>,
    },
    ShowColumns(Vec<String>),
    ShowFunctions {
        pattern: Option<String>,
    },
    Use(Vec<String>),
    SetCatalog(String),
    Cache {
        name: Vec<String>,
        query: Option<Relation>,
        lazy: bool,
    },
    Uncache {
        name: Vec<String>,
        if_exists: bool,
    },
    ClearCache,
    Insert {
        table: Vec<String>,
        columns: Vec<String>,
        query: Relation,
        overwrite: bool,
    },
}

/// The first words of Spark's statements, and the words that say what a statement acts on. An error
/// names an unsupported statement by these alone, and so repeats none of the user's own text.
const VERBS: &str = "ADD ALTER ANALYZE BEGIN CALL CLOSE COMMENT COMMIT CREATE DECLARE DELETE DESC \
                     DESCRIBE DROP EXECUTE FETCH GRANT INSERT LIST LOAD MERGE MSCK OPEN REFRESH \
                     REPAIR REPLACE REVOKE ROLLBACK SET SHOW START TRUNCATE UPDATE USE";
const OBJECTS: &str = "ARCHIVE CATALOG CATALOGS COLLATIONS CREATE CURRENT DATABASE DIRECTORY \
                       EXTENDED EXTERNAL FILE FUNCTION GLOBAL IMMEDIATE INDEX JAR LOCAL \
                       MATERIALIZED NAMESPACE OR OVERWRITE PARTITIONS PROCEDURE PROCEDURES \
                       REPLACE ROLE SCHEMA TABLE TBLPROPERTIES TEMP TEMPORARY VAR VARIABLE VIEW";
const QUERY_STARTS: &str = "SELECT WITH VALUES FROM TABLE";
const EXPLAIN_MODES: [(&str, ExplainMode); 4] = [
    ("EXTENDED", ExplainMode::Extended),
    ("CODEGEN", ExplainMode::Codegen),
    ("COST", ExplainMode::Cost),
    ("FORMATTED", ExplainMode::Formatted),
];

impl Parser<'_> {
    pub fn statement(&mut self) -> Result<Statement> {
        let start = self.position;
        if let Some(command) = self.command()? {
            return Ok(command);
        }
        self.position = start;
        let with = self.with_clause()?;
        let is_directory = self.ahead(2).is_any(&["DIRECTORY", "LOCAL"]);
        if !is_directory && self.eat("INSERT") {
            return self.insert(with);
        }
        self.refuse_other_statements()?;
        let query = self.query_under(with)?;
        Ok(Statement::Query(self.rooted(query)))
    }

    fn refuse_other_statements(&mut self) -> Result<()> {
        if !self.at_one_of(VERBS) {
            return Ok(());
        }
        let mut words = vec![self.advance().text];
        while self.at_one_of(OBJECTS) {
            words.push(self.advance().text);
        }
        let name = words.join(" ").to_ascii_uppercase();
        Err(Error::unsupported(format_args!("the statement {name}")))
    }

    /// Puts the subqueries read so far at the root of the plan.
    fn rooted(&mut self, root: Relation) -> Relation {
        let references = std::mem::take(&mut self.subqueries);
        if references.is_empty() {
            return root;
        }
        let plan = pb::WithRelations { root: boxed(root), references };
        relation(RelType::WithRelations(Box::new(plan)))
    }

    fn root_query(&mut self) -> Result<Relation> {
        let query = self.query()?;
        Ok(self.rooted(query))
    }

    fn at_query(&self) -> bool {
        self.at("(") || self.at_one_of(QUERY_STARTS)
    }

    /// None, with the position anywhere, if the text is not one of the commands that we have.
    fn command(&mut self) -> Result<Option<Statement>> {
        Ok(Some(if self.eat("CREATE") {
            return self.create_view();
        } else if self.eat("SET") {
            return self.set();
        } else if self.eat("SHOW") {
            return self.show();
        } else if self.eat_any(&["DESCRIBE", "DESC"]) {
            return self.describe();
        } else if self.eat_any(&["DROP VIEW", "DROP TABLE"]) {
            let if_exists = self.eat("IF EXISTS");
            Statement::DropView { if_exists, name: self.table_name()? }
        } else if self.eat("RESET") {
            Statement::Reset(self.raw_text(|_| false))
        } else if self.eat("EXPLAIN") {
            let mode = self.choose(&EXPLAIN_MODES).unwrap_or(ExplainMode::Simple);
            if self.at_one_of(VERBS) {
                return Err(Error::unsupported("EXPLAIN of anything but a query"));
            }
            Statement::Explain { mode, query: self.root_query()? }
        } else if self.eat("USE") {
            if self.ahead(1).is_name() {
                self.eat_any(&["DATABASE", "SCHEMA", "NAMESPACE"]);
            }
            Statement::Use(self.table_name()?)
        } else if let Some(lazy) =
            self.choose(&[("CACHE TABLE", false), ("CACHE LAZY TABLE", true)])
        {
            let name = self.table_name()?;
            // The only option is the storage level, which changes no result.
            self.clause("OPTIONS", Self::options)?;
            let query = (self.eat("AS") || self.at_query()).then(|| self.root_query());
            Statement::Cache { name, query: query.transpose()?, lazy }
        } else if self.eat("UNCACHE TABLE") {
            let if_exists = self.eat("IF EXISTS");
            Statement::Uncache { if_exists, name: self.table_name()? }
        } else if self.eat("CLEAR CACHE") {
            Statement::ClearCache
        } else {
            return Ok(None);
        }))
    }

    fn create_view(&mut self) -> Result<Option<Statement>> {
        let replace = self.eat("OR REPLACE");
        let global = self.eat("GLOBAL");
        if self.at("VIEW") {
            return Err(Error::unsupported("permanent views: use CREATE TEMPORARY VIEW"));
        }
        if !self.eat_any(&["TEMPORARY VIEW", "TEMP VIEW"]) {
            return Ok(None);
        }
        if self.at("IF NOT EXISTS") {
            let message = "A temporary view takes OR REPLACE, but not IF NOT EXISTS.";
            return Err(self.plain_error(self.position, message));
        }
        let name = self.table_name()?;
        let mut columns = Vec::new();
        let query = if self.at("USING") || self.token(self.after(self.position)).is("USING") {
            self.data_source()?
        } else {
            if self.at("(") {
                columns = self.enclosed_list(|parser| {
                    let column = parser.declared_name()?;
                    match parser.at("COMMENT") {
                        true => Err(Error::unsupported("comments on a view's columns")),
                        false => Ok(column),
                    }
                })?;
            }
            self.clause("COMMENT", Self::string)?;
            self.expect("AS")?;
            let start = self.position;
            let query = self.root_query()?;
            self.check_view_text(start)?;
            query
        };
        Ok(Some(Statement::CreateView { name, columns, query, global, replace }))
    }

    /// A legacy setting has Spark take a set operator that ends a select list for an alias, and drop
    /// the rest of the view.
    fn check_view_text(&self, start: usize) -> Result<()> {
        let mut in_select_list = false;
        let outermost = std::iter::successors(Some(start), |at| Some(self.after(*at)));
        for token in outermost.take_while(|at| *at < self.position).map(|at| self.token(at)) {
            if in_select_list && token.is_any(&["UNION", "EXCEPT", "MINUS", "INTERSECT"]) {
                let what = "a view with a set operator after a SELECT that has no FROM";
                return self.switches.refuse(Switch::ShortenedViews, what);
            }
            in_select_list = token.is("SELECT") || (in_select_list && !token.is("FROM"));
        }
        Ok(())
    }

    /// `[(fields)] USING format [OPTIONS (...)]`.
    fn data_source(&mut self) -> Result<Relation> {
        let mut source = DataSource::default();
        if self.at("(") {
            let start = self.peek().end();
            self.enclosed(Self::fields)?;
            source.schema = Some(self.source[start..self.token(self.position - 1).start].into());
        }
        self.expect("USING")?;
        source.format = Some(self.dotted_name()?.join("."));
        source.options = self.clause("OPTIONS", Self::options)?.unwrap_or_default();
        Ok(read(ReadType::DataSource(source)))
    }

    fn options(&mut self) -> Result<BTreeMap<String, String>> {
        let mut options = BTreeMap::new();
        self.enclosed_list(|parser| {
            let start = parser.position;
            let key = match parser.peek().kind {
                Kind::Text => parser.single_string()?,
                _ => parser.dotted_name()?.join("."),
            };
            parser.eat("=");
            let value = match parser.peek().kind {
                Kind::Number => parser.advance().text.to_owned(),
                _ if parser.at_one_of("TRUE FALSE") => parser.advance().text.to_ascii_lowercase(),
                _ => parser.string()?,
            };
            match options.insert(key, value) {
                Some(_) => Err(parser.error(start, "DUPLICATE_KEY", "This option is given twice.")),
                None => Ok(()),
            }
        })?;
        Ok(options)
    }

    fn set(&mut self) -> Result<Option<Statement>> {
        if self.at_one_of("VAR VARIABLE CATALOG ROLE") && !self.ahead(1).is_any(&["=", "."]) {
            if !self.eat("CATALOG") {
                return Ok(None);
            }
            let name = if self.peek().kind == Kind::Text { self.string() } else { self.name() };
            return Ok(Some(Statement::SetCatalog(name?)));
        }
        if self.eat("TIME ZONE") {
            if self.at_one_of("LOCAL INTERVAL") {
                return Err(Error::unsupported("SET TIME ZONE with anything but a zone's name"));
            }
            let key = Some("spark.sql.session.timeZone".to_owned());
            return Ok(Some(Statement::Set { key, value: Some(self.string()?) }));
        }
        if self.eat("- v") {
            return Ok(Some(Statement::Set { key: None, value: None }));
        }
        let start = self.position;
        let key = self.raw_text(|text| text == "=");
        let value = self.eat("=").then(|| self.raw_text(|_| false).unwrap_or_default());
        let is_bare = self.token(start).kind != Kind::Quoted;
        if key.as_ref().map_or(value.is_some(), |key| is_bare && key.contains([' ', '\'', '"'])) {
            let message = "Expected SET, SET key or SET key=value. Put an odd key in backticks.";
            return Err(self.error(start, "INVALID_SET_SYNTAX", message));
        }
        Ok(Some(Statement::Set { key, value }))
    }

    /// The text as written, up to a token that stops it or the statement's end.
    fn raw_text(&mut self, stops: impl Fn(&str) -> bool) -> Option<String> {
        let (start, first) = (self.position, self.peek());
        while self.peek().kind != Kind::End && !self.at(";") && !stops(self.peek().text) {
            self.advance();
        }
        match self.position - start {
            0 => None,
            1 if first.kind == Kind::Quoted => {
                self.position = start;
                self.name().ok()
            }
            _ => Some(self.source[first.start..self.token(self.position - 1).end()].to_owned()),
        }
    }

    fn show(&mut self) -> Result<Option<Statement>> {
        let functions = ["FUNCTIONS", "ALL FUNCTIONS", "SYSTEM FUNCTIONS"];
        Ok(Some(if let Some(views) = self.choose(&[("TABLES", false), ("VIEWS", true)]) {
            Statement::ShowTables { views, namespace: self.container()?, pattern: self.pattern()? }
        } else if self.eat_any(&["DATABASES", "SCHEMAS", "NAMESPACES"]) {
            Statement::ShowDatabases { catalog: self.container()?, pattern: self.pattern()? }
        } else if self.eat("CATALOGS") {
            Statement::ShowCatalogs { pattern: self.pattern()? }
        } else if self.eat("COLUMNS") {
            let table = self.container()?;
            if table.is_empty() {
                return Err(self.expected("'IN'"));
            }
            Statement::ShowColumns([self.container()?, table].concat())
        } else if self.eat_any(&functions) {
            Statement::ShowFunctions { pattern: self.pattern()? }
        } else {
            return Ok(None);
        }))
    }

    fn container(&mut self) -> Result<Vec<String>> {
        if self.eat_any(&["FROM", "IN"]) { self.table_name() } else { Ok(Vec::new()) }
    }

    fn pattern(&mut self) -> Result<Option<String>> {
        (self.eat("LIKE") || self.peek().kind == Kind::Text).then(|| self.string()).transpose()
    }

    fn describe(&mut self) -> Result<Option<Statement>> {
        let has_name = self.ahead(1).is_name();
        if has_name && self.at_one_of("FUNCTION DATABASE SCHEMA NAMESPACE PROCEDURE") {
            return Ok(None);
        }
        let is_table = has_name && self.eat("TABLE");
        if !is_table && (!self.ahead(1).ends_item() && self.eat("QUERY") || self.at_query()) {
            return Ok(Some(Statement::Describe(self.root_query()?)));
        }
        // A temporary view has no more to show in the extended form.
        if self.ahead(1).is_name() {
            self.eat_any(&["EXTENDED", "FORMATTED"]);
        }
        let table = named_table(&self.table_name()?);
        if self.peek().is_name() {
            return Err(Error::unsupported("DESCRIBE of a column, of a partition or AS JSON"));
        }
        Ok(Some(Statement::Describe(table)))
    }

    /// What follows `INSERT`.
    fn insert(&mut self, with: Option<pb::With>) -> Result<Statement> {
        let overwrite = self.choose(&[("INTO", false), ("OVERWRITE", true)]);
        let overwrite = overwrite.ok_or_else(|| self.expected("INTO or OVERWRITE"))?;
        self.eat("TABLE");
        let table = self.table_name()?;
        let extras = ["PARTITION", "BY NAME", "REPLACE WHERE", "REPLACE USING", "REPLACE ON"];
        if let Some(extra) = extras.iter().find(|extra| self.at(extra)) {
            return Err(Error::unsupported(format_args!("INSERT with {extra}")));
        }
        let columns = if self.at_subquery() { Vec::new() } else { self.column_names()? };
        let query = if with.is_some() { self.query_under(with)? } else { self.query()? };
        Ok(Statement::Insert { table, columns, query: self.rooted(query), overwrite })
    }
}
