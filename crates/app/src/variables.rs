//! Gives a text's variables their values.

use std::sync::Arc;

use freshet_scenario::{Field, Fragment, Rows, Template};
use freshet_wire::Address;
use rand::{RngCore, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::host::{self, Target};

const HEX: &[u8; 16] = b"0123456789abcdef";

/// One worker's share of the numbers of a population's connections, which count from 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Numbering {
    pub first: u64,
    pub step: u64,
}

/// What is known of the connection in hand, and not of the others.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Scope<'a> {
    pub ordinal: u32,
    pub request: u32,
    pub echo: &'a [u8],
}

#[derive(Debug)]
pub(super) struct Variables {
    pub numbering: Numbering,
    /// Those of the connection in hand, if a text has them.
    pub ends: (Address, Target),
    /// That of its URLs' scheme.
    pub default_port: u16,
    rows: Arc<Rows>,
    random: Xoshiro256PlusPlus,
    /// What it last made.
    pub text: Vec<u8>,
}

impl Variables {
    /// `has_texts` makes room for the longest.
    pub fn new(rows: Arc<Rows>, has_texts: bool, seed: u64) -> Self {
        Self {
            numbering: Numbering { first: 0, step: 1 },
            ends: (Address(0), (Address(0), 0)),
            default_port: 80,
            rows,
            random: Xoshiro256PlusPlus::seed_from_u64(!seed),
            text: Vec::with_capacity(usize::from(has_texts) * Template::MAX_BYTES),
        }
    }

    pub fn memory(&self) -> usize {
        self.text.capacity()
    }

    /// From 0.
    #[inline]
    pub fn number(&self, ordinal: u32) -> u64 {
        self.numbering.first + self.numbering.step * u64::from(ordinal)
    }

    #[inline]
    pub fn render<'a>(&'a mut self, template: &'a Template, scope: Scope) -> &'a [u8] {
        template
            .literal()
            .unwrap_or_else(|| self.render_message(template, None, scope))
    }

    /// `head`, which may give the length of `body`, and then that.
    pub fn render_message(
        &mut self,
        head: &Template,
        body: Option<&Template>,
        scope: Scope,
    ) -> &[u8] {
        self.text.clear();
        body.inspect(|body| self.append(body, scope, 0));
        let body_len = self.text.len();
        self.append(head, scope, body_len);
        self.text.rotate_left(body_len);
        &self.text
    }

    pub fn append(&mut self, template: &Template, scope: Scope, body_len: usize) {
        let number = self.number(scope.ordinal);
        let (out, rows) = (&mut self.text, &*self.rows);
        let value = |column| rows.get((number % rows.count() as u64) as usize, column);
        for fragment in template.fragments() {
            let field = match fragment {
                Fragment::Field(field) => *field,
                Fragment::Bytes(bytes) => {
                    out.extend(bytes);
                    continue;
                }
            };
            match field {
                Field::Connection => write_number(out, number + 1),
                Field::Request => write_number(out, scope.request.into()),
                Field::BodyLen => write_number(out, body_len as u64),
                Field::Random => {
                    let bits = self.random.next_u64();
                    out.extend(
                        (0..Field::RANDOM_LEN).map(|it| HEX[(bits >> (4 * it) & 15) as usize]),
                    );
                }
                Field::Local => host::write_address(out, self.ends.0),
                Field::Remote => host::write_address(out, self.ends.1.0),
                Field::Authority => host::write(out, self.ends.1, self.default_port),
                Field::Column(column) => out.extend(value(column)),
                Field::ColumnInTarget(column) => percent_encode(out, value(column)),
                Field::Echo { start, len } => out.extend(&scope.echo[start..][..len]),
            }
        }
    }
}

#[inline]
pub(super) fn write_number(out: &mut Vec<u8>, number: u64) {
    out.extend(itoa::Buffer::new().format(number).bytes());
}

/// What a request's target may not hold (RFC 3986 2). Delimiters and `%` stay, so a value may be a
/// whole path with its query.
fn percent_encode(out: &mut Vec<u8>, value: &[u8]) {
    for &byte in value {
        match byte.is_ascii_graphic() && !b"\"#<>\\^`{|}".contains(&byte) {
            true => out.push(byte),
            false => {
                let digit = |it: u8| HEX[usize::from(it)].to_ascii_uppercase();
                out.extend([b'%', digit(byte >> 4), digit(byte & 15)]);
            }
        }
    }
}
