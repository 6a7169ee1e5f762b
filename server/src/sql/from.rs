//! The FROM clause: tables, joins and aliases.

use pb::join::JoinType;
use pb::read::{DataSource, ReadType};
use pb::relation::RelType;
use sparkgres_proto::{self as pb, Relation};

use super::lexer::Kind;
use super::names::join_name;
use super::nodes::{boxed, named_table, read, relation};
use super::parser::Parser;
use crate::error::{Error, Result};
use crate::spark::switch::Switch;

const JOINS: [(&str, JoinType); 13] = [
    ("JOIN", JoinType::Inner),
    ("INNER JOIN", JoinType::Inner),
    ("CROSS JOIN", JoinType::Cross),
    ("LEFT JOIN", JoinType::LeftOuter),
    ("LEFT OUTER JOIN", JoinType::LeftOuter),
    ("RIGHT JOIN", JoinType::RightOuter),
    ("RIGHT OUTER JOIN", JoinType::RightOuter),
    ("FULL JOIN", JoinType::FullOuter),
    ("FULL OUTER JOIN", JoinType::FullOuter),
    ("SEMI JOIN", JoinType::LeftSemi),
    ("LEFT SEMI JOIN", JoinType::LeftSemi),
    ("ANTI JOIN", JoinType::LeftAnti),
    ("LEFT ANTI JOIN", JoinType::LeftAnti),
];
const FILE_FORMATS: [&str; 8] =
    ["parquet", "json", "csv", "text", "orc", "avro", "xml", "binaryfile"];
const TIME_TRAVEL: [&str; 5] =
    ["VERSION AS OF", "TIMESTAMP AS OF", "SYSTEM_VERSION AS OF", "SYSTEM_TIME AS OF", "FOR"];

/// Whether `a, b JOIN c` gives other rows or columns when it means `a, (b JOIN c)`.
fn depends_on_grouping(relation: &Relation) -> bool {
    match &relation.rel_type {
        Some(RelType::Join(join)) => {
            matches!(join.join_type(), JoinType::RightOuter | JoinType::FullOuter)
                || !join.using_columns.is_empty()
        }
        other => matches!(other, Some(RelType::NaturalJoin(_))),
    }
}

impl Parser<'_> {
    /// What follows `FROM`. A comma binds as tightly as `JOIN` does.
    pub fn sources(&mut self) -> Result<Relation> {
        self.subtree(|parser| {
            parser.eat("LATERAL");
            let mut left = parser.source()?;
            let mut has_comma = false;
            loop {
                has_comma |= parser.at(",");
                left = if parser.eat(",") {
                    let lateral = parser.eat("LATERAL");
                    let join = join_of(left, parser.source()?, JoinType::Cross);
                    if lateral { lateral_join(join) } else { relation(RelType::Join(join)) }
                } else if parser.eat("NATURAL") {
                    parser.natural_join(left)?
                } else if let Some(kind) = parser.join_kind() {
                    parser.join(left, kind)?
                } else if parser.at("LATERAL VIEW") {
                    parser.lateral_view(left)?
                } else if parser.eat("PIVOT") {
                    parser.pivot(left)?
                } else if parser.eat("UNPIVOT") {
                    parser.unpivot(left)?
                } else {
                    return Ok(left);
                };
                if has_comma && depends_on_grouping(&left) {
                    parser.switches.refuse(Switch::CommaAfterJoin, "this join after a comma")?;
                }
                parser.grow()?;
            }
        })
    }

    pub fn join_kind(&mut self) -> Option<JoinType> {
        self.choose(&JOINS)
    }

    pub fn join(&mut self, left: Relation, kind: JoinType) -> Result<Relation> {
        let lateral = self.eat("LATERAL");
        let mut join = join_of(left, self.source()?, kind);
        if self.eat("ON") {
            join.join_condition = Some(self.expression()?);
        } else if self.eat("USING") {
            if lateral {
                let message = "A LATERAL join takes ON, not USING.";
                let condition = "UNSUPPORTED_FEATURE.LATERAL_JOIN_USING";
                return Err(self.error(self.position - 1, condition, message));
            }
            join.using_columns = self.enclosed_list(Self::declared_name)?;
        } else if self.at_one_of("APPROX EXACT") {
            return Err(Error::unsupported("NEAREST BY joins"));
        }
        Ok(if lateral { lateral_join(join) } else { relation(RelType::Join(join)) })
    }

    pub fn natural_join(&mut self, left: Relation) -> Result<Relation> {
        let start = self.position;
        let kind = self.join_kind().ok_or_else(|| self.expected("'JOIN'"))?;
        if kind == JoinType::Cross || self.at("LATERAL") {
            let message = "A NATURAL join can be neither CROSS nor LATERAL.";
            return Err(self.error(start, "INCOMPATIBLE_JOIN_TYPES", message));
        }
        Ok(relation(RelType::NaturalJoin(join_of(left, self.source()?, kind))))
    }

    fn source(&mut self) -> Result<Relation> {
        self.subtree(|parser| {
            let source = if parser.at_subquery() {
                // The alias hides the subquery's own qualifiers, even where none is written.
                let query = parser.enclosed(Self::query)?;
                let sampled = parser.sampled(query)?;
                let hidden = |input| with_alias(input, "__auto_generated_subquery_name".into());
                return Ok(match parser.at("AS") || parser.at_table_alias() {
                    true => parser.aliased(sampled)?,
                    false => hidden(sampled),
                });
            } else if parser.at("(") {
                parser.enclosed(Self::sources)?
            } else if !parser.ahead(1).ends_item() && parser.eat("VALUES") {
                parser.inline_table()?
            } else {
                parser.table()?
            };
            let sampled = parser.sampled(source)?;
            parser.aliased(sampled)
        })
    }

    /// A view, a folder of files or a table function.
    fn table(&mut self) -> Result<Relation> {
        if self.at("STREAM (") {
            return Err(Error::unsupported("streaming"));
        }
        let is_quoted_second = self.ahead(2).kind == Kind::Quoted;
        let parts = self.table_name()?;
        if self.at("(") {
            let arguments =
                if self.eat("( )") { Vec::new() } else { self.enclosed_list(Self::argument)? };
            let function_name = join_name(&parts).to_ascii_lowercase();
            let function = pb::UnresolvedTableValuedFunction { function_name, arguments };
            return Ok(relation(RelType::UnresolvedTableValuedFunction(function)));
        }
        if TIME_TRAVEL.iter().any(|phrase| self.at(phrase)) {
            return Err(Error::unsupported("time travel"));
        }
        if self.at("WITH (") {
            return Err(Error::unsupported("WITH options after a table's name"));
        }
        Ok(match parts.as_slice() {
            [format, path]
                if is_quoted_second && FILE_FORMATS.contains(&&*format.to_ascii_lowercase()) =>
            {
                let (format, paths) = (Some(format.to_ascii_lowercase()), vec![path.clone()]);
                read(ReadType::DataSource(DataSource { format, paths, ..Default::default() }))
            }
            _ => named_table(&parts),
        })
    }

    /// Applies `[AS] name [(columns)]` if it comes next.
    pub fn aliased(&mut self, mut input: Relation) -> Result<Relation> {
        if !self.eat("AS") && !self.at_table_alias() {
            return Ok(input);
        }
        let alias = self.declared_name()?;
        let column_names = self.column_names()?;
        if !column_names.is_empty() {
            input =
                relation(RelType::ToDf(Box::new(pb::ToDf { input: boxed(input), column_names })));
        }
        Ok(with_alias(input, alias))
    }
}

fn with_alias(input: Relation, alias: String) -> Relation {
    let alias = pb::SubqueryAlias { input: boxed(input), alias, qualifier: Vec::new() };
    relation(RelType::SubqueryAlias(Box::new(alias)))
}

fn join_of(left: Relation, right: Relation, kind: JoinType) -> Box<pb::Join> {
    let (left, right) = (boxed(left), boxed(right));
    Box::new(pb::Join { left, right, join_type: kind.into(), ..Default::default() })
}

fn lateral_join(join: Box<pb::Join>) -> Relation {
    let pb::Join { left, right, join_condition, join_type, .. } = *join;
    let lateral = pb::LateralJoin { left, right, join_condition, join_type };
    relation(RelType::LateralJoin(Box::new(lateral)))
}
