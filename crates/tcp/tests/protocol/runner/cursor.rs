//! Reads tokens from the front of a line. Space between them means nothing.

use super::{Result, unsupported};

pub struct Cursor<'a>(pub &'a str);

impl<'a> Cursor<'a> {
    pub fn rest(&self) -> &'a str {
        self.0.trim()
    }

    pub fn eat(&mut self, token: &str) -> bool {
        let rest = self.rest().strip_prefix(token);
        self.0 = rest.unwrap_or(self.0);
        rest.is_some()
    }

    pub fn expect(&mut self, token: &str) -> Result<()> {
        match self.eat(token) {
            true => Ok(()),
            false => self.stuck(&format!("`{token}`")),
        }
    }

    pub fn take(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let rest = self.rest();
        let taken;
        (taken, self.0) = rest.split_at(rest.find(|c| !wanted(c)).unwrap_or(rest.len()));
        taken
    }

    pub fn word(&mut self) -> &'a str {
        self.take(|c| c.is_ascii_alphanumeric() || c == '_')
    }

    pub fn number<T: TryFrom<u64>>(&mut self) -> Result<T> {
        let before = Self(self.0);
        let word = self.word();
        let number = match word.strip_prefix("0x") {
            Some(hex) => u64::from_str_radix(hex, 16),
            None => word.parse(),
        };
        match number.map(T::try_from) {
            Ok(Ok(number)) => Ok(number),
            _ => before.stuck("a number in range"),
        }
    }

    /// The number after `keyword`, if that comes next.
    pub fn field<T: TryFrom<u64>>(&mut self, keyword: &str) -> Result<Option<T>> {
        self.eat(keyword).then(|| self.number()).transpose()
    }

    /// Seconds, as nanoseconds.
    pub fn seconds(&mut self) -> Result<u64> {
        let rest = self.rest();
        let digits = self.take(|c| c.is_ascii_digit() || c == '.');
        let digits = digits.split("...").next().unwrap_or_default();
        self.0 = &rest[digits.len()..];
        match digits.parse::<f64>() {
            Ok(seconds) if seconds < 1e6 => Ok((seconds * 1e9).round() as u64),
            _ => Self(rest).stuck("a time"),
        }
    }

    pub fn end(&self) -> Result<()> {
        match self.rest() {
            "" => Ok(()),
            _ => self.stuck("the end of the line"),
        }
    }

    /// What cannot be read may be a part of packetdrill that the runner lacks.
    pub fn stuck<T>(&self, wanted: &str) -> Result<T> {
        unsupported(format!("`{}` where {wanted} can be read", self.rest()))
    }
}
