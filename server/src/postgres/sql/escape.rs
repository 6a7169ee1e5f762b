//! What pgjdbc rewrites before it sends SQL: `??` for `?`, and JDBC's escapes in braces.

use super::escape_function::call;
use super::raw::token;
use crate::error::{Error, Result};

const MOST_DEPTH: usize = 100;
/// Some functions repeat an argument, so nested ones could double in size with each level.
const MOST_BYTES: usize = 16 << 20;

/// The text as PostgreSQL takes it. Braces that hold no escape are left for PostgreSQL to refuse.
pub fn native_sql(text: &str) -> Result<String> {
    Rewriter { rest: text, depth: 0 }.until(&[])
}

struct Rewriter<'a> {
    rest: &'a str,
    depth: usize,
}

impl<'a> Rewriter<'a> {
    /// A string, a quoted name or a comment is one token, so nothing in it is rewritten.
    fn peek(&self) -> Option<&'a str> {
        self.rest.get(..token(self.rest.as_bytes()).0).filter(|token| !token.is_empty())
    }

    fn next(&mut self) -> Option<&'a str> {
        let token = self.peek()?;
        self.rest = self.rest.strip_prefix(token)?;
        Some(token)
    }

    fn skip(&mut self, token: &str) -> bool {
        self.rest.strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }

    /// Rewrites up to the first of these tokens that is outside all brackets.
    fn until(&mut self, ends: &[&str]) -> Result<String> {
        let (mut out, mut open) = (String::new(), 0_usize);
        while self.peek().is_some_and(|token| open > 0 || !ends.contains(&token)) {
            let token = self.next().unwrap_or_default();
            match token {
                "{" => {
                    out += &self.escape()?;
                    if out.len() > MOST_BYTES {
                        return Err(Error::invalid("Its JDBC escapes expand to too much SQL."));
                    }
                    continue;
                }
                "?" => _ = self.skip("?"),
                "(" | "[" => open += 1,
                ")" | "]" => open = open.saturating_sub(1),
                _ => {}
            }
            out += token;
        }
        Ok(out)
    }

    /// What follows an opening brace.
    fn escape(&mut self) -> Result<String> {
        self.rest = self.rest.trim_start();
        let keyword = self.peek().unwrap_or_default().to_ascii_lowercase();
        let start = match keyword.as_str() {
            "d" => "DATE ",
            "t" => "TIME ",
            "ts" => "TIMESTAMP ",
            "escape" => "ESCAPE ",
            "oj" | "fn" => "",
            _ => return Ok("{".to_owned()),
        };
        if self.depth == MOST_DEPTH {
            return Err(Error::invalid("Its JDBC escapes are nested too deeply."));
        }
        self.next();
        self.rest = self.rest.trim_start();
        self.depth += 1;
        let start = if keyword == "fn" { self.function()? } else { start.to_owned() };
        let body = self.until(&["}"])?;
        self.depth -= 1;
        match self.skip("}") {
            true => Ok(start + &body),
            false => Err(Error::invalid(format!("Its escape `{{{keyword}` has no closing brace."))),
        }
    }

    fn function(&mut self) -> Result<String> {
        let name = self.until(&["(", "}"])?;
        let name = name.trim();
        if !self.skip("(") {
            return Err(Error::invalid(format!("Its escape `{{fn {name}}}` needs parentheses.")));
        }
        let mut args = vec![self.until(&[",", ")"])?];
        while self.skip(",") {
            args.push(self.until(&[",", ")"])?);
        }
        self.skip(")");
        if matches!(&args[..], [only] if only.trim().is_empty()) {
            args.clear();
        }
        call(name, &args)
    }
}
