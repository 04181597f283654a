//! Printing for people. A reader that has gone away, as `head` does, is not an error.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

pub fn print(text: impl Display) {
    let _ = write!(io::stdout(), "{text}");
}

pub fn say(line: impl Display) {
    let _ = writeln!(io::stdout(), "{line}");
}

pub fn say_json(value: &impl serde::Serialize) {
    say(serde_json::to_string_pretty(value).unwrap_or_default());
}

pub fn complain(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

pub fn stderr_has_color() -> bool {
    io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

/// Lines up the cells of each column.
pub fn table<const N: usize>(heading: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows = Vec::from_iter(std::iter::once(heading.map(String::from)).chain(rows));
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        cells.trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

/// `1 route`, `2 routes`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
