//! Rewrites a Java regular expression for Rust's engines, so that each construct keeps Java's
//! meaning. One that the engines lack is refused by name.

const LINE_ENDS: &str = r"\n\r\x{85}\x{2028}\x{2029}";
/// No line starts or ends between a carriage return and a line feed.
const NOT_IN_CRLF: &str = r"(?!(?<=\r)\n)";

pub enum Group {
    /// One of Java's, with its name.
    Java(Option<String>),
    /// The final line end that stands for `$` where there is no lookahead.
    End,
}

impl Group {
    pub fn is_named(&self, name: &str) -> bool {
        matches!(self, Self::Java(Some(own)) if own == name)
    }
}

pub struct Rewritten {
    pub pattern: String,
    /// The whole match comes first.
    pub groups: Vec<Group>,
    /// Whether it is written for the backtracking engine.
    pub backtracks: bool,
}

/// The error names the construct that is lacking, unless the pattern is invalid.
pub fn rewrite(java: &str) -> Result<Rewritten, Option<&'static str>> {
    let pass = |backtracks| {
        let groups = vec![Group::Java(None)];
        let mut rewriter = Rewriter { rest: java, groups, backtracks, ..Rewriter::default() };
        rewriter.rewrite().ok_or(rewriter.lacking)?;
        let Rewriter { output: pattern, groups, backtracks, .. } = rewriter;
        Ok(Rewritten { pattern, groups, backtracks })
    };
    let plain = pass(false)?;
    if !plain.backtracks {
        return Ok(plain);
    }
    // The backtracking engine unescapes these inside a class, where they would become operators.
    pass(true).map(|mut rewritten| {
        rewritten.pattern = (rewritten.pattern.replace(r"-\x{2D}", "-,[-]"))
            .replace(r"\x{2D}-", "[-].-")
            .replace(r"\x{2D}", "[-]")
            .replace(r"\x{26}\x{26}", "[&][&]")
            .replace(r"\x{7E}\x{7E}", "[~][~]");
        rewritten
    })
}

#[derive(Default)]
struct Rewriter<'a> {
    rest: &'a str,
    output: String,
    /// The letters of the flags in force, and those to restore as each open group closes.
    flags: String,
    outer_flags: Vec<String>,
    /// The number of each open group, if it captures.
    open_groups: Vec<Option<usize>>,
    groups: Vec<Group>,
    backtracks: bool,
    class_depth: usize,
    lacking: Option<&'static str>,
}

impl<'a> Rewriter<'a> {
    fn next(&mut self) -> Option<char> {
        let mut chars = self.rest.chars();
        let c = chars.next();
        self.rest = chars.as_str();
        c
    }

    fn eat(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    fn until(&mut self, end: &str) -> Option<&'a str> {
        let before;
        (before, self.rest) = self.rest.split_once(end)?;
        Some(before)
    }

    fn lack(&mut self, construct: &'static str) -> Option<()> {
        self.lacking = Some(construct);
        None
    }

    fn rewrite(&mut self) -> Option<()> {
        while let Some(c) = self.next() {
            match c {
                '\\' => self.escape()?,
                '#' if self.flags.contains('x') => {
                    self.rest = self.rest.split_once('\n').map_or("", |(_, rest)| rest);
                }
                _ if self.flags.contains('x') && c.is_ascii_whitespace() => {}
                '[' => self.open_class(),
                _ if self.class_depth > 0 => self.in_class(c),
                '(' => self.open_group()?,
                ')' => self.close_group()?,
                '.' if self.flags.contains('s') => self.output += "(?s:.)",
                '.' if self.flags.contains('d') => self.output.push(c),
                '.' => self.output += &format!("[^{LINE_ENDS}]"),
                '^' | '$' if self.flags.contains('m') => self.line_anchor(c),
                '$' => self.end_of_input(),
                '*' | '+' | '?' | '{' => self.quantifier(c)?,
                '^' | '|' => self.output.push(c),
                _ => self.literal(c),
            }
        }
        Some(())
    }

    fn quantifier(&mut self, c: char) -> Option<()> {
        self.output.push(c);
        if c == '{' {
            let bounds = self.until("}")?;
            self.output += &format!("{bounds}}}");
        }
        match self.rest.chars().next() {
            Some('+') => {
                self.backtracks = true;
                Some(())
            }
            Some('*') => None,
            _ => Some(()),
        }
    }

    fn line_anchor(&mut self, c: char) {
        self.output += &match (self.backtracks, c) {
            (false, _) => format!("(?Rm:{c})"),
            (true, '^') => format!(r"(?:(?<![^{LINE_ENDS}]){NOT_IN_CRLF}(?!\z))"),
            (true, _) => format!("(?:(?![^{LINE_ENDS}]){NOT_IN_CRLF})"),
        };
    }

    fn end_of_input(&mut self) {
        if self.backtracks {
            self.output += &format!(r"(?:(?=(?:\r\n|[{LINE_ENDS}])?\z){NOT_IN_CRLF})");
        } else {
            self.groups.push(Group::End);
            self.output += &format!(r"(?:(\r\n|[{LINE_ENDS}])?\z)");
        }
    }

    /// Java ignores the case of ASCII letters only, unless a flag asks for more.
    fn literal(&mut self, c: char) {
        let code = format!(r"\x{{{:X}}}", u32::from(c));
        match c.is_ascii() || self.class_depth > 0 || self.flags.contains(['u', 'U']) {
            true => self.output += &code,
            false => self.output += &format!("(?-i:{code})"),
        }
    }

    fn open_class(&mut self) {
        self.class_depth += 1;
        let opening = if self.eat("^") { "[^" } else { "[" };
        self.output += opening;
        if self.eat("]") {
            self.literal(']');
        }
    }

    fn in_class(&mut self, c: char) {
        match c {
            ']' => {
                self.class_depth -= 1;
                self.output.push(c);
            }
            '&' if self.eat("&") => self.output += "&&",
            // A hyphen makes a range only after a single character that is not itself a range's end.
            '-' if self.ends_in_lone_character() && !self.rest.starts_with([']', '[']) => {
                self.output.push(c);
            }
            _ => self.literal(c),
        }
    }

    fn ends_in_lone_character(&self) -> bool {
        self.output.rsplit_once(r"\x{").is_some_and(|(before, code)| {
            !before.ends_with('-') && code.find('}') == code.len().checked_sub(1)
        })
    }

    fn open_group(&mut self) -> Option<()> {
        self.outer_flags.push(self.flags.clone());
        self.open_groups.push(None);
        if let Some(kind) = ["?=", "?!", "?<=", "?<!", "?>"].iter().find(|kind| self.eat(kind)) {
            self.backtracks = true;
            self.output += &format!("({kind}");
            return Some(());
        }
        let name = if self.eat("?<") {
            let valid = |name: &&str| {
                name.starts_with(char::is_alphabetic)
                    && name.bytes().all(|c| c.is_ascii_alphanumeric())
            };
            let name = self.until(">").filter(valid)?;
            let is_new = !self.groups.iter().any(|group| group.is_named(name));
            Some(is_new.then(|| name.to_owned())?)
        } else if self.eat("?") {
            return self.set_flags();
        } else {
            None
        };
        *self.open_groups.last_mut()? = Some(self.groups.len());
        self.groups.push(Group::Java(name));
        self.output.push('(');
        Some(())
    }

    fn close_group(&mut self) -> Option<()> {
        let outer = self.outer_flags.pop()?;
        // The backtracking engine lets a flag outlive the group that set it.
        if self.backtracks && outer.contains('i') != self.flags.contains('i') {
            self.output += if outer.contains('i') { "(?i)" } else { "(?-i)" };
        }
        self.flags = outer;
        self.open_groups.pop();
        self.output.push(')');
        Some(())
    }

    fn backreference(&mut self, first: char) -> Option<()> {
        let mut group = match first.to_digit(10) {
            Some(digit) => digit as usize,
            None => {
                let name = self.until(">")?.strip_prefix('<')?;
                self.groups.iter().position(|group| group.is_named(name))?
            }
        };
        // A further digit belongs to the number only if there is such a group.
        while let Some(digit) = self.rest.chars().next().and_then(|c| c.to_digit(10))
            && first != 'k'
            && group * 10 + (digit as usize) < self.groups.len()
        {
            group = group * 10 + digit as usize;
            self.next();
        }
        if self.flags.contains('i') {
            self.lack("backreferences that ignore case in regular expressions")?;
        } else if group >= self.groups.len() || self.open_groups.contains(&Some(group)) {
            self.lack("backreferences to a group that has not ended in regular expressions")?;
        }
        self.backtracks = true;
        self.output += &format!(r"(?:\{group})");
        Some(())
    }

    /// `(?flags)` or `(?flags:`. The engine is told only of `i`; the rest are applied here.
    fn set_flags(&mut self) -> Option<()> {
        let mut on = true;
        let last = loop {
            match self.next()? {
                c @ (':' | ')') => break c,
                '-' => on = false,
                c if !"idmsuxU".contains(c) => return None,
                c if on => self.flags.push(c),
                c => self.flags.retain(|flag| flag != c),
            }
        };
        if last == ')' {
            self.outer_flags.pop();
            self.open_groups.pop();
        }
        self.output += &format!("(?{}i{last}", if self.flags.contains('i') { "" } else { "-" });
        Some(())
    }

    fn escape(&mut self) -> Option<()> {
        let c = self.next()?;
        let class = match c.to_ascii_lowercase() {
            'd' | 'w' | 's' if self.flags.contains('U') => format!(r"\{}", c.to_ascii_lowercase()),
            'd' => "0-9".to_owned(),
            'w' => "0-9A-Za-z_".to_owned(),
            's' => r" \t-\r".to_owned(),
            'h' => r"\t\x{180E}\p{Zs}".to_owned(),
            'v' => format!(r"\x0B\f{LINE_ENDS}"),
            'p' => self.property()?,
            _ => return self.other_escape(c),
        };
        self.output += &format!("[{}{class}]", if c.is_ascii_uppercase() { "^" } else { "" });
        Some(())
    }

    fn property(&mut self) -> Option<String> {
        const POSIX: &str =
            "Lower Upper ASCII Alpha Digit Alnum Punct Graph Print Blank Cntrl XDigit Space";
        let name = if self.eat("{") { self.until("}")?.to_owned() } else { self.next()?.into() };
        if name.starts_with("In") || name.starts_with("java") {
            self.lack("Unicode blocks and java properties in regular expressions")?;
        }
        Some(match POSIX.split(' ').any(|posix| posix == name) {
            true => format!("[:{}:]", name.to_lowercase()),
            false => format!(r"\p{{{}}}", name.strip_prefix("Is").unwrap_or(&name)),
        })
    }

    fn other_escape(&mut self, c: char) -> Option<()> {
        let code = match c {
            't' => 9,
            'n' => 10,
            'f' => 12,
            'r' => 13,
            'a' => 7,
            'e' => 27,
            'c' => u32::from(self.next()?) ^ 64,
            '0' => {
                self.number(8, if self.rest.starts_with(['0', '1', '2', '3']) { 3 } else { 2 })?
            }
            'x' if self.eat("{") => u32::from_str_radix(self.until("}")?, 16).ok()?,
            'x' => self.number(16, 2)?,
            'u' => self.utf16()?,
            _ if c.is_ascii_alphanumeric() => return self.construct(c),
            _ => c.into(),
        };
        self.literal(char::from_u32(code)?);
        Some(())
    }

    fn construct(&mut self, c: char) -> Option<()> {
        match c {
            'A' | 'z' | 'b' | 'B' => self.output.extend(['\\', c]),
            'Z' => self.end_of_input(),
            'R' => self.output += &format!(r"(?:\r\n|[\x0B\f{LINE_ENDS}])"),
            'Q' => {
                let quoted = self.until(r"\E").unwrap_or_else(|| std::mem::take(&mut self.rest));
                quoted.chars().for_each(|c| self.literal(c));
            }
            '1'..='9' | 'k' => self.backreference(c)?,
            'G' | 'X' | 'N' => self.lack(r"\G, \X and \N in regular expressions")?,
            _ => return None,
        }
        Some(())
    }

    fn number(&mut self, radix: u32, most: usize) -> Option<u32> {
        let digits;
        let count = self.rest.chars().take(most).take_while(|c| c.is_digit(radix)).count();
        (digits, self.rest) = self.rest.split_at(count);
        u32::from_str_radix(digits, radix).ok()
    }

    fn utf16(&mut self) -> Option<u32> {
        let first = self.number(16, 4)?;
        if !(0xD800..0xE000).contains(&first) {
            return Some(first);
        }
        let second = if self.eat(r"\u") { self.number(16, 4)? } else { 0 };
        match char::decode_utf16([first as u16, second as u16]).next()? {
            Ok(c) => Some(c.into()),
            Err(_) => self.lack("lone surrogates in regular expressions").map(|()| first),
        }
    }
}
