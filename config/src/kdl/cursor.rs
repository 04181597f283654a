//! A position in the source, and the skipping of space and comments.

use crate::problem::{Finding, Span};

pub(super) struct Cursor<'a> {
    pub source: &'a str,
    pub at: usize,
    /// The first quoted string that ran past the end of its line. KDL 1 allows that, but when a syntax error follows,
    /// a forgotten quote is the likely cause.
    pub runaway_string: Option<Span>,
}

impl<'a> Cursor<'a> {
    pub fn new(source: &'a str) -> Self {
        Self { source, at: 0, runaway_string: None }
    }

    pub fn rest(&self) -> &'a str {
        &self.source[self.at..]
    }

    pub fn peek(&self) -> Option<char> {
        self.rest().chars().next()
    }

    pub fn eat(&mut self, prefix: &str) -> bool {
        let found = self.rest().starts_with(prefix);
        if found {
            self.at += prefix.len();
        }
        found
    }

    pub fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let rest = self.rest();
        let taken = &rest[..rest.find(|c| !wanted(c)).unwrap_or(rest.len())];
        self.at += taken.len();
        taken
    }

    pub fn span_from(&self, start: usize) -> Span {
        Span::new(start, self.at)
    }

    /// The next character.
    pub fn here(&self) -> Span {
        Span::new(self.at, self.at + self.peek().map_or(0, char::len_utf8))
    }

    /// Skips what may stand between the parts of a node: spaces, block comments and escaped line ends.
    pub fn skip_node_space(&mut self) -> Result<(), Finding> {
        loop {
            self.skip_spaces()?;
            let backslash = self.here();
            if !self.eat("\\") {
                return Ok(());
            }
            self.skip_spaces()?;
            self.skip_line_comment();
            match self.peek() {
                Some(c) if is_newline(c) => self.at += c.len_utf8(),
                None => {}
                Some(_) => {
                    return Err(Finding::error(backslash, "stray `\\`")
                        .hint("outside quotes, a backslash may only end a line that goes on below"));
                }
            }
        }
    }

    /// Skips what may stand between nodes.
    pub fn skip_line_space(&mut self) -> Result<(), Finding> {
        loop {
            let start = self.at;
            self.skip_node_space()?;
            self.skip_line_comment();
            self.take_while(is_newline);
            if self.at == start {
                return Ok(());
            }
        }
    }

    /// Stops before the end of the line.
    pub fn skip_line_comment(&mut self) -> bool {
        let found = self.eat("//");
        if found {
            self.take_while(|c| !is_newline(c));
        }
        found
    }

    fn skip_spaces(&mut self) -> Result<(), Finding> {
        loop {
            self.take_while(is_space);
            let start = self.at;
            if !self.eat("/*") {
                return Ok(());
            }
            let mut depth = 1_usize;
            while depth > 0 {
                if self.eat("*/") {
                    depth -= 1;
                } else if self.eat("/*") {
                    depth += 1;
                } else if let Some(c) = self.peek() {
                    self.at += c.len_utf8();
                } else {
                    return Err(Finding::error(Span::new(start, start + 2), "this comment never ends")
                        .hint("close it with `*/`; comments nest, so each `/*` inside needs its own"));
                }
            }
        }
    }
}

pub(super) fn is_newline(c: char) -> bool {
    matches!(c, '\n' | '\r' | '\u{b}' | '\u{c}' | '\u{85}' | '\u{2028}' | '\u{2029}')
}

pub(super) fn is_space(c: char) -> bool {
    c == '\u{feff}' || (c.is_whitespace() && !is_newline(c))
}
