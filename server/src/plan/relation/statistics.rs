//! `describe`, `summary` and `df.stat`.

use std::collections::HashMap;

use futures::TryStreamExt;
use itertools::Itertools;
use sparkgres_proto as pb;

use crate::error::{Error, Result};
use crate::plan::expression::Item;
use crate::plan::frame::Frame;
use crate::plan::resolver::Resolver;
use crate::spark::cast::{Mode, cast};
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;

const DESCRIBE: &[&str] = &["count", "mean", "stddev", "min", "max"];
const SUMMARY: &[&str] = &["count", "mean", "stddev", "min", "25%", "50%", "75%", "max"];

impl Resolver<'_> {
    pub(super) fn describe(&self, message: &pb::StatDescribe) -> Result<Frame> {
        let frame = self.input(&message.input)?;
        let columns = self.subset(&frame, &message.cols)?;
        self.summarize(frame, columns, DESCRIBE)
    }

    pub(super) fn summary(&self, message: &pb::StatSummary) -> Result<Frame> {
        let frame = self.input(&message.input)?;
        let (columns, stated) =
            (self.subset(&frame, &[])?, message.statistics.iter().map(|s| &**s).collect_vec());
        self.summarize(frame, columns, if stated.is_empty() { SUMMARY } else { &stated })
    }

    fn summarize(
        &self,
        frame: Frame,
        mut columns: Vec<Typed>,
        statistics: &[&str],
    ) -> Result<Frame> {
        columns.retain(|column| column.ty.is_numeric() || column.ty == Type::String);
        let names = ["summary"].into_iter().chain(columns.iter().map(|column| &*column.name));
        let fields = names.map(|name| Field::new(name, Type::String, true)).collect();
        let cells = statistics.iter().cartesian_product(&columns);
        let cells = cells
            .map(|(name, column)| self.cast(self.statistic(name, column.clone())?, &Type::String));
        let cells: Vec<Item> = cells.map_ok(Item::from).try_collect()?;
        if !self.runs {
            return self.rows(fields, &[]);
        }
        let computed =
            if cells.is_empty() { Vec::new() } else { self.collect(self.select(frame, cells)?)? };
        let mut cells = computed.into_iter().flatten();
        let row = |name: &&str| {
            [Value::from(*name)].into_iter().chain(cells.by_ref().take(columns.len())).collect()
        };
        self.rows(fields, &statistics.iter().map(row).collect_vec())
    }

    fn statistic(&self, name: &str, column: Typed) -> Result<Typed> {
        let number = match column.ty {
            Type::String => cast(column.clone(), &Type::Double, Mode::Try, self.settings)?,
            _ => column.clone(),
        };
        let percent = name.strip_suffix('%').and_then(|digits| digits.parse::<f64>().ok());
        match (name.to_lowercase().as_str(), percent) {
            (_, Some(percent)) if (0.0..=100.0).contains(&percent) => self.invoke(
                "percentile_approx",
                [number, self.literal(percent / 100.0, Type::Double)?],
            ),
            (own @ ("count" | "min" | "max" | "approx_count_distinct"), _) => {
                self.invoke(own, [column])
            }
            (own @ ("mean" | "stddev"), _) => self.invoke(own, [number]),
            ("count_distinct", _) => self.restrict(self.invoke("count", [column])?, true, None),
            _ => Err(Error::invalid(format!("{name} is not a recognised statistic."))),
        }
    }

    /// As in Spark, `stat.cov` and `stat.corr` count NULL as zero.
    pub(super) fn pair_statistic(
        &self,
        input: &Option<Box<pb::Relation>>,
        columns: [&str; 2],
        function: &str,
    ) -> Result<Frame> {
        let frame = self.input(input)?;
        let double = |value: f64| self.literal(value, Type::Double);
        let argument =
            |name| self.invoke("coalesce", [self.number_named(&frame, name)?, double(0.0)?]);
        let [x, y] = [argument(columns[0])?, argument(columns[1])?];
        let covariance = self.invoke("covar_samp", [x.clone(), y.clone()])?;
        let value = match function {
            "cov" => self.invoke("coalesce", [covariance, double(0.0)?])?,
            _ => {
                let spreads = [self.invoke("stddev", [x])?, self.invoke("stddev", [y])?];
                let ratio = self.invoke("try_divide", [covariance, self.invoke("*", spreads)?])?;
                self.invoke("coalesce", [ratio, double(f64::NAN)?])?
            }
        };
        self.select(frame, [value.named(function).into()])
    }

    fn number_named(&self, frame: &Frame, name: &str) -> Result<Typed> {
        match self.column_named(frame, name)? {
            column if column.ty.is_numeric() => self.cast(column, &Type::Double),
            column => {
                Err(Error::invalid(format!("The column `{name}` is {}, not a number.", column.ty)))
            }
        }
    }

    pub(super) fn quantiles(&self, message: &pb::StatApproxQuantile) -> Result<Frame> {
        let frame = self.input(&message.input)?;
        let list = Type::array(Type::Double, false);
        let points = message.probabilities.iter().map(|p| Value::Float(*p)).collect_vec();
        let accuracy = (1.0 / message.relative_error).ceil().clamp(1.0, i32::MAX.into()) as i32;
        let mut items = Vec::new();
        for name in &message.cols {
            let values = self.nan_as_null(self.number_named(&frame, name)?)?;
            let arguments = [
                values,
                self.literal(points.clone(), list.clone())?,
                self.literal(accuracy, Type::Int)?,
            ];
            items.push(self.invoke("percentile_approx", arguments)?.into());
        }
        let lists = self.collect(self.select(frame, items)?)?.into_iter().flatten();
        let lists = lists.map(|list| if list.is_null() { Value::List(Vec::new()) } else { list });
        let field = Field::new("approx_quantile", Type::array(list, false), false);
        self.rows(vec![field], &[vec![lists.collect_vec().into()]])
    }

    pub(super) fn crosstab(&self, message: &pb::StatCrosstab) -> Result<Frame> {
        let frame = self.input(&message.input)?;
        let label = |name| {
            let text = self.cast(self.column_named(&frame, name)?, &Type::String)?;
            self.invoke("coalesce", [text, self.literal("null", Type::String)?])
        };
        let key = label(&message.col1)?.named(format!("{}_{}", message.col1, message.col2));
        let column = label(&message.col2)?;
        let heading = |value: Value| {
            Ok(Typed::literal(value.clone(), Type::String)?.named(value.str()?.replace('`', "")))
        };
        let values = self
            .distinct_values(frame.clone(), &column)?
            .into_iter()
            .map(heading)
            .collect::<Result<_>>()?;
        let count = self.invoke("count", [self.literal(1, Type::Int)?])?;
        let table = self.spread(frame, vec![key.into()], column, values, vec![count.into()])?;
        let mut items = table.columns.iter().map(Item::from).collect_vec();
        for Item { value, source, .. } in items.iter_mut().skip(1) {
            let filled = self.invoke("coalesce", [value.clone(), self.literal(0, Type::Long)?])?;
            (*value, *source) = (filled.named(&value.name), None);
        }
        self.select(table, items)
    }

    /// Finds every value above the support, and perhaps others, with the Misra-Gries summary.
    pub(super) fn frequent_items(&self, message: &pb::StatFreqItems) -> Result<Frame> {
        let support = message.support.unwrap_or(0.01);
        if !(1e-4..=1.0).contains(&support) {
            return Err(Error::invalid(format!(
                "Support must be in [1e-4, 1], but got {support}."
            )));
        }
        let frame = self.input(&message.input)?;
        let columns = self.subset(&frame, &message.cols)?;
        let field = |c: &Typed| {
            Field::new(
                format!("{}_freqItems", c.name),
                Type::array(c.ty.clone(), c.nullable),
                false,
            )
        };
        let fields = columns.iter().map(field).collect_vec();
        let mut counters = vec![HashMap::<Value, u64>::new(); columns.len()];
        if self.runs {
            let mut batches =
                self.run(self.select(frame, columns.into_iter().map(Item::from))?)?.batches;
            while let Some(batch) = self.wait(batches.try_next())? {
                for (array, counts) in batch.columns().iter().zip(&mut counters) {
                    for value in Value::read_all(array)? {
                        *counts.entry(value).or_default() += 1;
                        if counts.len() > (1.0 / support) as usize {
                            counts.retain(|_, count| {
                                *count -= 1;
                                *count > 0
                            });
                        }
                    }
                }
            }
        }
        let lists =
            counters.into_iter().map(|counts| counts.into_keys().sorted().collect_vec().into());
        self.rows(fields, &[lists.collect()])
    }
}
