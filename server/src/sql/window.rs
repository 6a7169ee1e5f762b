//! Windows, their frames, and sort keys.

use pb::expression::sort_order::{NullOrdering, SortDirection};
use pb::expression::window::WindowFrame;
use pb::expression::window::window_frame::frame_boundary::Boundary;
use pb::expression::window::window_frame::{FrameBoundary, FrameType};
use pb::expression::{ExprType, SortOrder, Window};
use sparkgres_proto::{self as pb, Expression};

use super::lexer::Kind;
use super::nodes::{boxed, call, node};
use super::parser::Parser;
use crate::error::{Error, Result};

impl Parser<'_> {
    /// What follows `OVER`.
    pub fn window(&mut self, function: Expression) -> Result<Expression> {
        let window = Window { window_function: boxed(function), ..self.window_spec()? };
        Ok(node(ExprType::Window(Box::new(window))))
    }

    /// Checks a WINDOW clause. Its definitions take effect where they are used.
    pub fn window_clause(&mut self) -> Result<()> {
        if !(self.ahead(2).is("AS") && self.eat("WINDOW")) {
            return Ok(());
        }
        let mut names = Vec::new();
        self.list(|parser| {
            let name = parser.name()?.to_lowercase();
            if names.contains(&name) {
                let message = format!("The window `{name}` is defined twice.");
                let condition = "INVALID_SQL_SYNTAX.REPETITIVE_WINDOW_DEFINITION";
                return Err(parser.error(parser.position - 1, condition, &message));
            }
            names.push(name);
            parser.expect("AS")?;
            parser.window_spec().map(drop)
        })?;
        Ok(())
    }

    fn window_spec(&mut self) -> Result<Window> {
        if self.peek().is_name() {
            let name = self.name()?;
            return self.named_window(&name);
        }
        if self.ahead(1).is_name() && self.ahead(2).is(")") {
            let name = self.enclosed(Self::name)?;
            return self.named_window(&name);
        }
        // A window's own keys can use no window, which also keeps definitions from multiplying.
        let scope = self.select_start.take();
        let window = self.enclosed(|parser| {
            let mut window = Window::default();
            if parser.eat_any(&["PARTITION BY", "DISTRIBUTE BY", "CLUSTER BY"]) {
                window.partition_spec = parser.list(Self::expression)?;
            }
            if parser.eat_any(&["ORDER BY", "SORT BY"]) {
                window.order_spec = parser.sort_keys()?;
            }
            window.frame_spec = parser.frame()?.map(Box::new);
            Ok(window)
        });
        self.select_start = scope;
        window
    }

    /// Reads the definition where it stands, further on in the same SELECT.
    fn named_window(&mut self, name: &str) -> Result<Window> {
        let definition = self.definition_of(name).ok_or_else(|| {
            let message = format!("The WINDOW clause does not define the window `{name}`.");
            Error::analysis("MISSING_WINDOW_SPECIFICATION", message)
        })?;
        let resume = std::mem::replace(&mut self.position, definition);
        let window = self.subtree(Self::window_spec);
        self.position = resume;
        window
    }

    fn definition_of(&self, name: &str) -> Option<usize> {
        let outermost = std::iter::successors(self.select_start, |at| Some(self.after(*at)));
        let in_select = |at: &usize| {
            let token = self.token(*at);
            token.kind != Kind::End && !token.is_any(&[")", "SELECT", "|>"])
        };
        let opens_clause = |at: usize| self.token(at).is("WINDOW") && self.token(at + 2).is("AS");
        let defines = |at: &usize| {
            self.token(*at).text.trim_matches('`').eq_ignore_ascii_case(name)
                && self.token(at + 1).is("AS")
        };
        let mut clause = outermost.take_while(in_select).skip_while(|at| !opens_clause(*at));
        clause.find(defines).map(|at| at + 2)
    }

    fn frame(&mut self) -> Result<Option<WindowFrame>> {
        let kinds = [("ROWS", FrameType::Row), ("RANGE", FrameType::Range)];
        let Some(kind) = self.choose(&kinds) else { return Ok(None) };
        let has_both = self.eat("BETWEEN");
        let lower = self.frame_bound("PRECEDING")?;
        let mut upper = Boundary::CurrentRow(true);
        if has_both {
            self.expect("AND")?;
            upper = self.frame_bound("FOLLOWING")?;
        }
        let [lower, upper] = [lower, upper].map(|b| boxed(FrameBoundary { boundary: Some(b) }));
        Ok(Some(WindowFrame { frame_type: kind.into(), lower, upper }))
    }

    /// `open_side` is the only direction in which this bound can be unbounded.
    fn frame_bound(&mut self, open_side: &str) -> Result<Boundary> {
        if self.eat("CURRENT ROW") {
            return Ok(Boundary::CurrentRow(true));
        }
        if self.eat("UNBOUNDED") {
            self.expect(open_side)?;
            return Ok(Boundary::Unbounded(true));
        }
        let offset = self.value()?;
        if self.eat("PRECEDING") {
            return Ok(Boundary::Value(Box::new(call("negative", [offset]))));
        }
        self.expect("FOLLOWING")?;
        Ok(Boundary::Value(Box::new(offset)))
    }

    pub fn sort_keys(&mut self) -> Result<Vec<SortOrder>> {
        self.list(Self::sort_item)
    }

    pub fn sort_item(&mut self) -> Result<SortOrder> {
        let child = self.expression()?;
        let descending = self.choose(&[("ASC", false), ("DESC", true)]) == Some(true);
        let nulls_last = self.choose(&[("NULLS FIRST", false), ("NULLS LAST", true)]);
        Ok(sort_key(child, descending, nulls_last.unwrap_or(descending)))
    }
}

pub fn sort_key(child: Expression, descending: bool, nulls_last: bool) -> SortOrder {
    let direction = if descending { SortDirection::Descending } else { SortDirection::Ascending };
    let nulls = if nulls_last { NullOrdering::SortNullsLast } else { NullOrdering::SortNullsFirst };
    SortOrder { child: boxed(child), direction: direction.into(), null_ordering: nulls.into() }
}
