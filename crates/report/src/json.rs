//! Results as JSON: how they are laid out, and their schema.

use std::io::{self, Write};

use schemars::generate::SchemaSettings;
use serde::Serialize;
use serde_json::ser::{Formatter, PrettyFormatter};
use serde_json::{Serializer, Value};

use super::Saved;

/// Rises only if a key changes its meaning or goes. New keys leave it as it is.
pub const FORMAT: u32 = 1;

pub fn schema() -> Value {
    let generator = SchemaSettings::draft07().into_generator();
    generator.into_root_schema_for::<Saved>().to_value()
}

pub fn text(value: &impl Serialize) -> Vec<u8> {
    let mut text = Vec::new();
    let mut out = Serializer::with_formatter(&mut text, Layout::default());
    value.serialize(&mut out).expect("every key is a string");
    text.push(b'\n');
    text
}

/// Indents tables, but gives a table in a list one line, and a list of numbers one too. Series and
/// histograms would otherwise be mostly spaces.
#[derive(Default)]
struct Layout {
    outside_lists: PrettyFormatter<'static>,
    lists: usize,
    /// Tables that are open, in lists and out of them.
    tables: usize,
    /// How many were open when the outermost list began.
    depth: usize,
    has_broken_list: bool,
}

impl Layout {
    fn break_line<W: ?Sized + Write>(out: &mut W, depth: usize) -> io::Result<()> {
        write!(out, "\n{}", "  ".repeat(depth))
    }
}

impl Formatter for Layout {
    fn begin_array<W: ?Sized + Write>(&mut self, out: &mut W) -> io::Result<()> {
        if self.lists == 0 {
            (self.depth, self.has_broken_list) = (self.tables, false);
        }
        self.lists += 1;
        out.write_all(b"[")
    }

    fn end_array<W: ?Sized + Write>(&mut self, out: &mut W) -> io::Result<()> {
        self.lists -= 1;
        if self.lists == 0 && self.has_broken_list {
            Self::break_line(out, self.depth)?;
        }
        out.write_all(b"]")
    }

    fn begin_object<W: ?Sized + Write>(&mut self, out: &mut W) -> io::Result<()> {
        if self.lists == 1 && self.tables == self.depth {
            self.has_broken_list = true;
            Self::break_line(out, self.depth + 1)?;
        }
        self.tables += 1;
        match self.lists {
            0 => self.outside_lists.begin_object(out),
            _ => out.write_all(b"{"),
        }
    }

    fn end_object<W: ?Sized + Write>(&mut self, out: &mut W) -> io::Result<()> {
        self.tables -= 1;
        match self.lists {
            0 => self.outside_lists.end_object(out),
            _ => out.write_all(b"}"),
        }
    }

    fn begin_object_key<W: ?Sized + Write>(&mut self, out: &mut W, first: bool) -> io::Result<()> {
        match self.lists {
            0 => self.outside_lists.begin_object_key(out, first),
            _ => out.write_all(if first { b"" } else { b"," }),
        }
    }

    fn begin_object_value<W: ?Sized + Write>(&mut self, out: &mut W) -> io::Result<()> {
        out.write_all(if self.lists == 0 { b": " } else { b":" })
    }

    fn end_object_value<W: ?Sized + Write>(&mut self, out: &mut W) -> io::Result<()> {
        self.outside_lists.end_object_value(out)
    }
}
