//! Packet lines, in the script's own sequence numbers.

use std::fmt;

use freshet_wire::Flags;

use super::cursor::Cursor;
use super::{Result, failed, unsupported};

const FLAGS: [(char, Flags); 8] = [
    ('S', Flags::SYN),
    ('F', Flags::FIN),
    ('R', Flags::RST),
    ('P', Flags::PSH),
    ('.', Flags::ACK),
    ('U', Flags::URG),
    ('E', Flags::ECE),
    ('W', Flags::CWR),
];
/// By the value of the IP header's field.
const ECN_MARKS: [&str; 4] = ["noecn", "ect1", "ect0", "ce"];

/// In an expected packet, an absent ECN mark, window or option list matches any.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Packet {
    pub ecn: Option<u8>,
    pub flags: Flags,
    pub seq: u32,
    pub len: u32,
    pub ack: Option<u32>,
    pub window: Option<u16>,
    pub urgent: Option<u16>,
    pub options: Option<Vec<TcpOption>>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum TcpOption {
    End,
    Nop,
    Mss(u16),
    WindowScale(u8),
    SackPermitted,
    Sack(Vec<(u32, u32)>),
    Timestamps { value: u32, echo: u32 },
}

impl Packet {
    pub fn parse(cursor: &mut Cursor) -> Result<Self> {
        let mut packet = Self::default();
        if cursor.eat("[") {
            let mark = cursor.word();
            let Some(bits) = ECN_MARKS.iter().position(|&known| known == mark) else {
                return unsupported(format!("the IP field `{mark}`"));
            };
            packet.ecn = Some(bits as u8);
            cursor.expect("]")?;
        }
        let letters = cursor.take(|c| c == '-' || FLAGS.iter().any(|flag| flag.0 == c));
        let flags = FLAGS.iter().filter(|flag| letters.contains(flag.0));
        packet.flags = flags.map(|flag| flag.1).collect();
        (packet.seq, packet.len) = parse_range(cursor)?;
        packet.ack = cursor.field("ack")?;
        packet.window = cursor.field("win")?;
        packet.urgent = cursor.field("urg")?;
        packet.options = match cursor.eat("<") {
            true => parse_options(cursor)?,
            false => Some(Vec::new()),
        };
        cursor.end()?;
        Ok(packet)
    }

    /// The value and the echo.
    pub fn timestamps(&mut self) -> Option<(&mut u32, &mut u32)> {
        self.options
            .iter_mut()
            .flatten()
            .find_map(|option| match option {
                TcpOption::Timestamps { value, echo } => Some((value, echo)),
                _ => None,
            })
    }

    /// Adds `own` to the sender's numbers, and `other` to those that it acknowledges.
    pub fn shift(&mut self, own: u32, other: u32) {
        self.seq = self.seq.wrapping_add(own);
        self.ack = self.ack.map(|ack| ack.wrapping_add(other));
        for option in self.options.iter_mut().flatten() {
            if let TcpOption::Sack(blocks) = option {
                for (start, end) in blocks {
                    (*start, *end) = (start.wrapping_add(other), end.wrapping_add(other));
                }
            }
        }
    }
}

/// `START:END(LEN)`
fn parse_range(cursor: &mut Cursor) -> Result<(u32, u32)> {
    let start: u32 = cursor.number()?;
    cursor.expect(":")?;
    let end: u32 = cursor.number()?;
    cursor.expect("(")?;
    let len = cursor.number()?;
    cursor.expect(")")?;
    if end.wrapping_sub(start) != len {
        return failed(format!("{start}:{end} is not {len} bytes long"));
    }
    Ok((start, len))
}

fn parse_options(cursor: &mut Cursor) -> Result<Option<Vec<TcpOption>>> {
    if cursor.eat("...") {
        return cursor.expect(">").map(|()| None);
    }
    let mut options = vec![parse_option(cursor)?];
    while cursor.eat(",") {
        options.push(parse_option(cursor)?);
    }
    cursor.expect(">").map(|()| Some(options))
}

fn parse_option(cursor: &mut Cursor) -> Result<TcpOption> {
    Ok(match cursor.word() {
        "eol" => TcpOption::End,
        "nop" => TcpOption::Nop,
        "mss" => TcpOption::Mss(cursor.number()?),
        "wscale" => TcpOption::WindowScale(cursor.number()?),
        "sackOK" => TcpOption::SackPermitted,
        "sack" => {
            let mut blocks = Vec::new();
            while !cursor.rest().starts_with([',', '>']) {
                let start = cursor.number()?;
                cursor.expect(":")?;
                blocks.push((start, cursor.number()?));
            }
            TcpOption::Sack(blocks)
        }
        "TS" => {
            cursor.expect("val")?;
            let value = cursor.number()?;
            cursor.expect("ecr")?;
            let echo = cursor.number()?;
            TcpOption::Timestamps { value, echo }
        }
        other => return unsupported(format!("the TCP option `{other}`")),
    })
}

impl fmt::Display for Packet {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(bits @ 1..) = self.ecn {
            write!(out, "[{}] ", ECN_MARKS[usize::from(bits)])?;
        }
        let flags = FLAGS.iter().filter(|flag| self.flags.contains(flag.1));
        let letters: String = flags.map(|flag| flag.0).collect();
        let Self { seq, len, .. } = *self;
        write!(out, "{letters} {seq}:{}({len})", seq.wrapping_add(len))?;
        if let Some(ack) = self.ack {
            write!(out, " ack {ack}")?;
        }
        if let Some(window) = self.window {
            write!(out, " win {window}")?;
        }
        let options: Vec<_> = self
            .options
            .iter()
            .flatten()
            .map(|o| o.to_string())
            .collect();
        if !options.is_empty() {
            write!(out, " <{}>", options.join(","))?;
        }
        Ok(())
    }
}

impl fmt::Display for TcpOption {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::End => write!(out, "eol"),
            Self::Nop => write!(out, "nop"),
            Self::Mss(mss) => write!(out, "mss {mss}"),
            Self::WindowScale(shift) => write!(out, "wscale {shift}"),
            Self::SackPermitted => write!(out, "sackOK"),
            Self::Sack(blocks) => {
                write!(out, "sack")?;
                blocks
                    .iter()
                    .try_for_each(|(start, end)| write!(out, " {start}:{end}"))
            }
            Self::Timestamps { value, echo } => write!(out, "TS val {value} ecr {echo}"),
        }
    }
}

/// An ICMP error, and the segment that it quotes.
#[derive(Debug, Clone, Copy)]
pub struct Icmp {
    /// The type and code in ICMP, and in ICMPv6, where the message exists there.
    pub v4: Option<[u8; 2]>,
    pub v6: Option<[u8; 2]>,
    pub mtu: u16,
    pub seq: u32,
    pub len: u32,
}

impl Icmp {
    pub fn parse(cursor: &mut Cursor) -> Result<Self> {
        let quote = |cursor: &mut Cursor| {
            let range = parse_range(cursor)?;
            cursor.expect("]").map(|()| range)
        };
        let leading = cursor.eat("[").then(|| quote(cursor)).transpose()?;
        cursor.expect("icmp")?;
        let kind = cursor.word();
        let code = if kind == "unreachable" {
            cursor.word()
        } else {
            ""
        };
        let (v4, v6) = match (kind, code) {
            (_, "net_unreachable" | "no_route") => (Some([3, 0]), Some([1, 0])),
            (_, "host_unreachable" | "address_unreachable") => (Some([3, 1]), Some([1, 3])),
            (_, "protocol_unreachable") => (Some([3, 2]), None),
            (_, "port_unreachable") => (Some([3, 3]), Some([1, 4])),
            (_, "frag_needed") | ("packet_too_big", _) => (Some([3, 4]), Some([2, 0])),
            ("source_quench", _) => (Some([4, 0]), None),
            ("time_exceeded", _) => (Some([11, 0]), Some([3, 0])),
            _ => return unsupported(format!("the ICMP message `{kind} {code}`")),
        };
        let mtu = cursor.field("mtu")?.unwrap_or(0);
        let trailing = cursor.eat("[").then(|| quote(cursor)).transpose()?;
        cursor.end()?;
        let (seq, len) = leading.or(trailing).unwrap_or_default();
        Ok(Self {
            v4,
            v6,
            mtu,
            seq,
            len,
        })
    }
}
